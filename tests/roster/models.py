"""Membership tables of every kind, for scopes with text, UUID and integer keys."""

import uuid

from django.conf import settings
from django.db import models

USER = settings.AUTH_USER_MODEL


def key_to(model, on_delete=models.CASCADE):
    return models.ForeignKey(model, on_delete, null=True, blank=True, related_name="+")


class OrgSeat(models.Model):
    user = key_to(USER)
    org = key_to("zoo.Org")
    active = models.BooleanField(default=True)
    is_admin = models.BooleanField(default=False)
    ends_at = models.DateTimeField(null=True, blank=True)
    note = models.CharField(max_length=40, blank=True, default="")

    def __str__(self):
        return str(self.pk)


class Plan(models.Model):
    paid = models.BooleanField(default=True)
    role_name = models.CharField(max_length=40, blank=True, default="")


class Feature(models.Model):
    plan = models.ForeignKey(Plan, models.CASCADE, related_name="features")
    name = models.CharField(max_length=40)


class TeamSeat(models.Model):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    user = key_to(USER)
    team = key_to("zoo.Team")
    role = models.CharField(max_length=40, null=True, blank=True)
    plan = key_to(Plan)


class ShelfSeat(models.Model):
    user = key_to(USER)
    shelf = key_to("zoo.Shelf")
    role = key_to("goiter_authz.Role", models.SET_NULL)


class BinderSeat(models.Model):
    """Its scope can be shared by several tenants."""

    user = key_to(USER)
    binder = key_to("sharing.Binder")
    role = models.CharField(max_length=40, blank=True, default="")


class Guild(models.Model):
    """Its members are in a table that Django makes."""

    members = models.ManyToManyField(USER, blank=True, related_name="+")
    stewards = models.ManyToManyField(USER, through="Stewardship", related_name="+")


class PresentManager(models.Manager):
    def get_queryset(self):
        return super().get_queryset().exclude(removed=True)


class Stewardship(models.Model):
    """It is deleted softly."""

    user = models.ForeignKey(USER, models.CASCADE, related_name="+")
    guild = models.ForeignKey(Guild, models.CASCADE)
    removed = models.BooleanField(default=False)

    objects = PresentManager()
