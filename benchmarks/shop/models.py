from django.conf import settings
from django.db import models
from guardian.models import GroupObjectPermissionBase, UserObjectPermissionBase

from goiter_authz.managers import ScopedManager
from goiter_authz.models import NestedScope


class Account(models.Model):
    pass


class Seat(models.Model):
    """It is a membership table only while benchmarks/memberships.py runs."""

    account = models.ForeignKey(Account, models.CASCADE)
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
    active = models.BooleanField(default=True)
    role = models.CharField(max_length=40)


class Project(models.Model):
    account = models.ForeignKey(Account, models.CASCADE)


class Folder(NestedScope):
    project = models.ForeignKey(Project, models.CASCADE)


class Invoice(models.Model):
    project = models.ForeignKey(Project, models.CASCADE)
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
    amount = models.IntegerField(default=0)

    objects = ScopedManager()


class KeyedInvoice(models.Model):
    """The same rows, for guardian's faster set-up: tables with direct foreign keys."""

    project_id = models.BigIntegerField()
    owner_id = models.IntegerField()
    amount = models.IntegerField()

    class Meta:
        managed = False
        db_table = "shop_invoice"


class KeyedUserRow(UserObjectPermissionBase):
    content_object = models.ForeignKey(KeyedInvoice, models.CASCADE, db_constraint=False)


class KeyedGroupRow(GroupObjectPermissionBase):
    content_object = models.ForeignKey(KeyedInvoice, models.CASCADE, db_constraint=False)
