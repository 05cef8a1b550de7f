"""Self-nesting scopes, on django-mptt."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.db import models, router, transaction
from mptt.managers import TreeManager
from mptt.models import MPTTModel, TreeForeignKey
from mptt.querysets import TreeQuerySet

from goiter_authz._tables import WriteLock
from goiter_authz.managers import ScopedQuerySet


@contextmanager
def _one_at_a_time(model: Any, using: str | None) -> Iterator[None]:
    """mptt reads tree numbers and then writes them, with no lock of its own."""
    tree = model._tree_manager.tree_model
    using = using or router.db_for_write(tree)
    with transaction.atomic(using=using):
        WriteLock.take(tree._meta.db_table, using)
        yield


class NestedQuerySet(ScopedQuerySet[Any], TreeQuerySet):  # type: ignore[misc]
    pass


class NestedManager(TreeManager.from_queryset(NestedQuerySet)):  # type: ignore[misc]
    def move_node(self, *args: Any, **kwargs: Any) -> Any:
        with _one_at_a_time(self.model, self._db):
            return super().move_node(*args, **kwargs)

    def insert_node(self, *args: Any, **kwargs: Any) -> Any:
        with _one_at_a_time(self.model, self._db):
            return super().insert_node(*args, **kwargs)

    def rebuild(self, *args: Any, **kwargs: Any) -> Any:
        with _one_at_a_time(self.model, self._db):
            return super().rebuild(*args, **kwargs)


class NestedScope(MPTTModel):  # type: ignore[misc]
    """A base for folders or departments. Register it with ``"parent"`` among its scopes."""

    parent = TreeForeignKey("self", models.CASCADE, null=True, blank=True, related_name="children")

    objects = NestedManager()

    class Meta:
        abstract = True

    def save(self, *args: Any, **kwargs: Any) -> None:
        with _one_at_a_time(type(self), kwargs.get("using")):
            super().save(*args, **kwargs)

    def delete(self, *args: Any, **kwargs: Any) -> Any:
        with _one_at_a_time(type(self), kwargs.get("using")):
            return super().delete(*args, **kwargs)

    def move_to(self, *args: Any, **kwargs: Any) -> Any:
        with _one_at_a_time(type(self), None):
            return super().move_to(*args, **kwargs)

    def insert_at(self, *args: Any, **kwargs: Any) -> Any:
        with _one_at_a_time(type(self), None):
            return super().insert_at(*args, **kwargs)
