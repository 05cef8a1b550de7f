"""Models for conditions to read: JSON, networks, and rows that tie a user to a plan."""

from django.conf import settings
from django.db import models


class Plan(models.Model):
    name = models.CharField(max_length=60, blank=True)
    network = models.CharField(max_length=60, null=True, blank=True)
    data = models.JSONField(null=True, blank=True)

    def __str__(self):
        return self.name


class Subscription(models.Model):
    plan = models.ForeignKey(Plan, models.CASCADE, related_name="subscriptions")
    # Other tests count the queries that deleting a user makes, so this key adds none.
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        models.DO_NOTHING,
        db_constraint=False,
        related_name="subscriptions",
    )
    role = models.CharField(max_length=20, blank=True)
    active = models.BooleanField(default=True)
    data = models.JSONField(null=True, blank=True)

    def __str__(self):
        return self.role


class Feature(models.Model):
    plan = models.ForeignKey(Plan, models.CASCADE, null=True, related_name="features")
    name = models.CharField(max_length=60, blank=True)
    limit = models.IntegerField(null=True, blank=True)
    weight = models.FloatField(null=True, blank=True)
    enabled = models.BooleanField(null=True, blank=True)
    released_at = models.DateTimeField(null=True, blank=True)
    data = models.JSONField(null=True, blank=True)

    def __str__(self):
        return self.name
