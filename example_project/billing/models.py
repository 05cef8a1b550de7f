from django.conf import settings
from django.db import models

from goiter_authz.managers import ScopedManager
from goiter_authz.models import NestedScope


class Account(models.Model):
    name = models.CharField(max_length=100, unique=True)

    objects = ScopedManager()

    def __str__(self) -> str:
        return self.name


class Seat(models.Model):
    """Who belongs to which account. The rules read this table as it is."""

    account = models.ForeignKey(Account, models.CASCADE, related_name="seats")
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="seats")
    active = models.BooleanField(default=True)
    is_admin = models.BooleanField(default=False)
    role = models.CharField(max_length=100, blank=True)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["user", "account"], name="one_seat_each")]

    def __str__(self) -> str:
        return str(self.pk)


class Project(models.Model):  # type: ignore[django-manager-missing]  # mptt has no types
    account = models.ForeignKey(Account, models.CASCADE, related_name="projects")
    name = models.CharField(max_length=100)
    lead = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.SET_NULL, null=True, blank=True, related_name="+"
    )

    objects = ScopedManager()

    def __str__(self) -> str:
        return self.name


class Folder(NestedScope):
    project = models.ForeignKey(Project, models.CASCADE, related_name="folders")
    name = models.CharField(max_length=100)

    def __str__(self) -> str:
        return self.name


class Invoice(models.Model):
    project = models.ForeignKey(Project, models.CASCADE, related_name="invoices")
    folder = models.ForeignKey(
        Folder, models.SET_NULL, null=True, blank=True, related_name="invoices"
    )
    number = models.CharField(max_length=20)
    amount = models.DecimalField(max_digits=10, decimal_places=2, default=0)
    margin = models.DecimalField(max_digits=10, decimal_places=2, default=0)
    status = models.CharField(
        max_length=10, default="draft", choices=[(s, s) for s in ("draft", "approved", "paid")]
    )
    created_by = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.SET_NULL, null=True, blank=True, related_name="+"
    )

    objects = ScopedManager()

    class Meta:
        permissions = [("approve_invoice", "Can approve invoice")]

    def __str__(self) -> str:
        return self.number


class Note(models.Model):
    """It has no key to a project: it belongs to each project whose own group holds it."""

    text = models.CharField(max_length=200)
    author = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.SET_NULL, null=True, blank=True, related_name="+"
    )

    objects = ScopedManager()

    def __str__(self) -> str:
        return self.text


class Contract(models.Model):
    """Operators of the support panel, another service, cancel these."""

    account = models.ForeignKey(Account, models.CASCADE, related_name="contracts")
    name = models.CharField(max_length=100)
    restricted = models.BooleanField(default=False)
    cancelled = models.BooleanField(default=False)

    objects = ScopedManager()

    def __str__(self) -> str:
        return self.name
