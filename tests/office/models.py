"""Models whose owners and scopes lie behind other tables, for the tests of the guards."""

from django.conf import settings
from django.db import models
from polymorphic.models import PolymorphicModel

USER = settings.AUTH_USER_MODEL


class Named(models.Model):
    name = models.CharField(max_length=60, blank=True, default="")

    class Meta:
        abstract = True

    def __str__(self):
        return self.name


class Team(Named):
    account = models.ForeignKey("billing.Account", models.CASCADE, related_name="+")
    lead = models.ForeignKey(USER, models.SET_NULL, null=True, blank=True, related_name="+")


class Label(Named):
    account = models.ForeignKey("billing.Account", models.CASCADE, related_name="+")


class Report(Named):
    """Its team's lead owns it. It has a plain manager."""

    team = models.ForeignKey(Team, models.CASCADE, related_name="reports")
    labels = models.ManyToManyField(Label, blank=True, related_name="reports")
    secret = models.CharField(max_length=60, blank=True, default="")
    updated_at = models.DateTimeField(auto_now=True)


class Board(Named):
    """Its editors own it, and so do the users who have a seat."""

    account = models.ForeignKey("billing.Account", models.CASCADE, related_name="+")
    editors = models.ManyToManyField(USER, blank=True, related_name="+")


class Seat(models.Model):
    """Not registered."""

    board = models.ForeignKey(Board, models.CASCADE, related_name="seats")
    user = models.ForeignKey(USER, models.CASCADE, related_name="+")

    def __str__(self):
        return f"seat {self.pk}"


class Order(Named):
    """Not registered, though its lines find their scope through it."""

    team = models.ForeignKey(Team, models.CASCADE, related_name="orders")


class Line(Named):
    order = models.ForeignKey(Order, models.CASCADE, related_name="lines")


class Voucher(Named):
    """Its key is editable, and it outlives its team."""

    code = models.CharField(max_length=20, primary_key=True)
    team = models.ForeignKey(Team, models.SET_NULL, null=True, blank=True, related_name="vouchers")
    holder = models.ForeignKey(USER, models.SET_NULL, null=True, blank=True, related_name="+")
    secret = models.CharField(max_length=60, blank=True, default="")


class Bill(PolymorphicModel):
    team = models.ForeignKey(Team, models.CASCADE, related_name="bills")
    name = models.CharField(max_length=60, blank=True, default="")

    def __str__(self):
        return self.name


class SecretBill(Bill):
    secret = models.CharField(max_length=60, blank=True, default="")
