"""A model with a history, for the tests of add-ons to the admin."""

from django.conf import settings
from django.db import models
from simple_history.models import HistoricalRecords


class Record(models.Model):
    project = models.ForeignKey("billing.Project", models.CASCADE, related_name="+")
    title = models.CharField(max_length=60)
    secret = models.CharField(max_length=60, blank=True, default="")
    author = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.SET_NULL, null=True, blank=True, related_name="+"
    )
    history = HistoricalRecords()

    def __str__(self):
        return self.title
