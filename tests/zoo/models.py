"""Every kind of key, way to a scope and owner."""

import uuid

from django.conf import settings
from django.db import models
from guardian.models import GroupObjectPermissionBase, UserObjectPermissionBase

from goiter_authz.managers import ScopedManager, StrictScopedManager

USER = settings.AUTH_USER_MODEL


def optional_key(to, related_name="+", **options):
    return models.ForeignKey(
        to, models.CASCADE, null=True, blank=True, related_name=related_name, **options
    )


class Row(models.Model):
    objects = ScopedManager()

    class Meta:
        abstract = True

    def __str__(self):
        return str(self.pk)


class Org(Row):
    code = models.CharField(max_length=40, primary_key=True)


class Team(Row):
    uid = models.UUIDField(primary_key=True, default=uuid.uuid4)
    org = optional_key(Org, "teams")
    lead = optional_key(USER)


class Shelf(Row):
    """It nests by a plain key, without mptt."""

    parent = optional_key("self", "children")
    team = optional_key(Team, "shelves")


class Tag(Row):
    name = models.CharField(max_length=40)


class Doc(Row):
    shelf = optional_key(Shelf, "docs")
    team = optional_key(Team, "docs")
    author = optional_key(USER)
    editors = models.ManyToManyField(USER, blank=True, related_name="edited_docs")
    crew = optional_key("goiter_authz.Group")
    title = models.CharField(max_length=40, blank=True, default="")
    label = models.CharField(max_length=40, null=True, blank=True)
    pages = models.IntegerField(null=True, blank=True)
    price = models.DecimalField(max_digits=8, decimal_places=2, null=True, blank=True)
    active = models.BooleanField(null=True, blank=True)
    due = models.DateField(null=True, blank=True)
    seen_at = models.DateTimeField(null=True, blank=True)
    tags = models.ManyToManyField(Tag, blank=True, related_name="docs")

    objects = ScopedManager()
    scoped = StrictScopedManager()

    class Meta:
        permissions = [("can_publish", "Can publish"), ("approve_doc", "Can approve")]

    @property
    def is_long(self):
        return (self.pages or 0) > 100


class Draft(Doc):
    class Meta:
        proxy = True


class Report(Doc):
    quarter = models.IntegerField(default=1)


class Contract(Doc):
    """A child that adds a scope of its own."""

    org = optional_key(Org)


class Memo(Row):
    """It belongs to teams by group."""

    slug = models.CharField(max_length=40, primary_key=True)
    author = optional_key(USER)

    class Meta:
        permissions = [("can_publish", "Can publish")]


class Page(Row):
    """Its scope and owner lie at the end of paths."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    doc = optional_key(Doc, "page_set")

    class Meta:
        permissions = [("can_publish", "Can publish")]


class Voucher(Row):
    """Its foreign key holds the account's name, and not its primary key."""

    account = optional_key("billing.Account", to_field="name")

    class Meta:
        permissions = [("update_voucher", "Can update")]


class Access(Row):
    """Its name is the end of manage_access."""

    class Meta:
        permissions = [("manage_access", "Can manage access")]


class Badge(Row):
    """Its key is a float, which cannot be guarded."""

    weight = models.FloatField(primary_key=True)


class TeamUserGrant(UserObjectPermissionBase):
    """django-guardian's tables with direct keys."""

    content_object = models.ForeignKey(Team, models.CASCADE)


class TeamGroupGrant(GroupObjectPermissionBase):
    content_object = models.ForeignKey(Team, models.CASCADE)
