"""Self-nesting scopes, on django-mptt."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.db import models, router, transaction
from mptt.managers import TreeManager
from mptt.models import MPTTModel, TreeForeignKey
from mptt.querysets import TreeQuerySet

from goiter_authz._core.block_value import BlockValue
from goiter_authz.models._scoped_queryset import ScopedQuerySet
from goiter_authz.models._write_lock import WriteLock

_is_writing = BlockValue[Any]("tree")


@contextmanager
def _one_at_a_time(model: Any, using: str | None, *nodes: Any) -> Iterator[None]:
    """mptt reads tree numbers and then writes them, with no lock of its own."""
    tree = model._tree_manager.tree_model
    using = using or router.db_for_write(tree)
    with transaction.atomic(using=using):
        if _is_writing.get() is not tree:  # mptt calls itself, with numbers that are not stored yet
            WriteLock.take(tree._meta.db_table, using)
            if tree._mptt_updates_enabled:
                for node in nodes:
                    _catch_up(node, models.QuerySet(tree, using=using))
        with _is_writing.set_for_block(tree):
            yield


def _catch_up(node: Any, table: Any) -> None:
    """Whoever held the lock before may have moved the node since it was read."""
    if not isinstance(node, MPTTModel) or node._state.adding:
        return
    meta = node._mptt_meta
    numbers = (meta.left_attr, meta.right_attr, meta.level_attr, meta.tree_id_attr)
    if stored := table.filter(pk=node.pk).values("parent_id", *numbers).first():
        parent, known = stored.pop("parent_id"), node._mptt_cached_fields
        if node.parent_id == known.get("parent"):  # else the caller is moving it
            node.parent_id = parent
        known["parent"] = parent
        vars(node).update(stored)


class NestedQuerySet(ScopedQuerySet[Any], TreeQuerySet):  # type: ignore[misc]
    pass


class NestedManager(TreeManager.from_queryset(NestedQuerySet)):  # type: ignore[misc]
    def move_node(self, *args: Any, **kwargs: Any) -> Any:
        with _one_at_a_time(self.model, self._db, *args, *kwargs.values()):
            return super().move_node(*args, **kwargs)

    def insert_node(self, *args: Any, **kwargs: Any) -> Any:
        with _one_at_a_time(self.model, self._db, *args, *kwargs.values()):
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

    @property
    def _cached_parent(self) -> Any:
        return self._meta.get_field("parent").get_cached_value(self, default=None)

    def save(self, *args: Any, **kwargs: Any) -> None:
        with _one_at_a_time(type(self), kwargs.get("using"), self, self._cached_parent):
            super().save(*args, **kwargs)

    def delete(self, *args: Any, **kwargs: Any) -> Any:
        with _one_at_a_time(type(self), kwargs.get("using"), self):
            return super().delete(*args, **kwargs)

    def move_to(self, *args: Any, **kwargs: Any) -> Any:
        with _one_at_a_time(type(self), None, self, *args, *kwargs.values()):
            return super().move_to(*args, **kwargs)

    def insert_at(self, *args: Any, **kwargs: Any) -> Any:
        with _one_at_a_time(type(self), None, self, *args, *kwargs.values()):
            return super().insert_at(*args, **kwargs)
