"""Models with natural keys. The tests that need them register them."""

import uuid

from django.db import models


class ByNameManager(models.Manager):
    def get_by_natural_key(self, name):
        return self.get(name=name)


class Named(models.Model):
    name = models.CharField(max_length=60, unique=True)

    objects = ByNameManager()

    class Meta:
        abstract = True

    def __str__(self):
        return self.name

    def natural_key(self):
        return (self.name,)


class Publisher(Named):
    pass


class Book(Named):
    publisher = models.ForeignKey(Publisher, models.CASCADE)


class Manuscript(Named):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    publisher = models.ForeignKey(Publisher, models.CASCADE)


class Imprint(Named):
    """It points at a group, which can in turn be scoped to it."""

    staff = models.ForeignKey("goiter_authz.Group", models.SET_NULL, null=True, related_name="+")
