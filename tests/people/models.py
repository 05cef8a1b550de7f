"""User models unlike Django's own."""

import uuid

from django.contrib.auth.base_user import AbstractBaseUser
from django.contrib.auth.models import PermissionsMixin
from django.db import models


class Firm(models.Model):
    """A tenant in which user rows lie."""


class Person(AbstractBaseUser):
    username = models.CharField(max_length=100, unique=True)
    is_active = models.BooleanField(default=True)
    USERNAME_FIELD = "username"

    class Meta:
        abstract = True


class UuidUser(Person, PermissionsMixin):
    uid = models.UUIDField(primary_key=True, default=uuid.uuid4)
    firm = models.ForeignKey(Firm, models.CASCADE, null=True, related_name="+")
    groups = models.ManyToManyField("auth.Group", related_name="uuid_users")
    user_permissions = models.ManyToManyField("auth.Permission", related_name="uuid_users")


class TextUser(Person, PermissionsMixin):
    username = models.CharField(max_length=100, primary_key=True)
    groups = models.ManyToManyField("auth.Group", related_name="text_users")
    user_permissions = models.ManyToManyField("auth.Permission", related_name="text_users")


class BareUser(Person):
    """No groups, no permissions, no superusers."""
