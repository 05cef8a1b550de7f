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
    labels = models.ManyToManyField(
        "office.Label", through="Citation", related_name="+", blank=True
    )
    history = HistoricalRecords()

    def __str__(self):
        return self.title

    def get_absolute_url(self):
        return f"/records/{self.secret}/"


class Citation(models.Model):
    """Not registered: the application's own table behind a many-to-many field."""

    record = models.ForeignKey(Record, models.CASCADE, related_name="+")
    label = models.ForeignKey("office.Label", models.CASCADE, related_name="+")

    def __str__(self):
        return f"cites {self.label}"


class Stamp(models.Model):
    """Not registered, and its key is typed in."""

    code = models.CharField(max_length=20, primary_key=True)
    record = models.ForeignKey(Record, models.CASCADE, related_name="stamps")

    def __str__(self):
        return f"stamp {self.code}"
