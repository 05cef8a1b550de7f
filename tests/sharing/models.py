"""Rows that lie in the zoo's scopes by many-to-many fields and generic keys."""

import uuid

from django.contrib.contenttypes.fields import GenericForeignKey
from django.contrib.contenttypes.models import ContentType
from django.db import models

from goiter_authz.managers import ScopedManager, StrictScopedManager
from tests.zoo.models import USER, Org, Row, Shelf, Team, optional_key


class Binder(Row):
    """Tenants share it, through Django's table of links and through one of its own."""

    name = models.CharField(max_length=40, blank=True, default="")
    teams = models.ManyToManyField(Team, blank=True, related_name="binders")
    orgs = models.ManyToManyField(Org, blank=True, through="Loan", related_name="binders")
    topics = models.ManyToManyField("Topic", blank=True, related_name="binders")
    shelf = optional_key(Shelf)
    author = optional_key(USER)

    objects = ScopedManager()
    scoped = StrictScopedManager()


class ThinBinder(Binder):
    class Meta:
        proxy = True


class Loan(Row):
    binder = models.ForeignKey(Binder, models.CASCADE)
    org = models.ForeignKey(Org, models.CASCADE)


class Sheet(Row):
    """It lies in a shared row, and may have a team of its own beside that."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    binder = optional_key(Binder, "sheets")
    team = optional_key(Team)
    author = optional_key(USER)


class Topic(Row):
    """It nests by links, and lies in binders by the far end of their field."""

    slug = models.CharField(max_length=40, primary_key=True)
    broader = models.ManyToManyField("self", blank=True, symmetrical=False)
    related = models.ManyToManyField("self", blank=True)


class Attached(Row):
    content_type = optional_key(ContentType)
    parent = GenericForeignKey()

    class Meta:
        abstract = True


class Remark(Attached):
    object_id = models.CharField(max_length=60, null=True, blank=True)
    text = models.CharField(max_length=40, blank=True, default="")


class Pin(Attached):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    object_id = models.BigIntegerField(null=True, blank=True)


class Star(Attached):
    slug = models.CharField(max_length=40, primary_key=True)
    object_id = models.UUIDField(null=True, blank=True)


class Card(Row):
    """Only its child has scopes."""


class Flyer(Card):
    teams = models.ManyToManyField(Team, blank=True, related_name="+")
    content_type = optional_key(ContentType)
    object_id = models.TextField(blank=True, default="")
    parent = GenericForeignKey()
