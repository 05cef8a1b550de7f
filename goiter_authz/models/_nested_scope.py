"""Scopes that nest in one another, built on django-mptt.

mptt stores numbers on each node (left, right, level and tree id) to keep the tree in order. It
reads them and then writes them with no lock, so two writers at once would corrupt them. The classes
here make the writers of a table take turns.

Access decisions never read those numbers. They follow only the ``parent`` key.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from django.db import models, router, transaction
from mptt.managers import TreeManager
from mptt.models import MPTTModel, TreeForeignKey
from mptt.querysets import TreeQuerySet

from goiter_authz._core.block_value import BlockValue
from goiter_authz.models._scoped_queryset import ScopedQuerySet
from goiter_authz.models._write_lock import WriteLock

# The model whose tree the surrounding block is writing.
_locked_tree_model = BlockValue[type[MPTTModel]]("tree")


@contextmanager
def _tree_lock(
    model: type[MPTTModel], using: str | None, arguments: Iterable[object] = ()
) -> Iterator[None]:
    """Lock the model's tree in a transaction, and refresh those ``arguments`` that are nodes."""
    tree_model = model._tree_manager.tree_model
    using = using or router.db_for_write(tree_model)
    with transaction.atomic(using=using):
        # mptt's methods call one another, with numbers that are not stored yet. A refresh in
        # such an inner call would overwrite them.
        is_outermost_call = _locked_tree_model.get() is not tree_model
        if is_outermost_call:
            WriteLock.take(tree_model._meta.db_table, using)
            if tree_model._mptt_updates_enabled:
                for argument in arguments:
                    if isinstance(argument, MPTTModel) and not argument._state.adding:
                        _refresh_position(argument, tree_model, using)
        with _locked_tree_model.set_for_block(tree_model):
            yield


def _refresh_position(node: MPTTModel, tree_model: type[MPTTModel], using: str) -> None:
    """Reread where a node is, since whoever held the lock before may have moved it."""
    options = node._mptt_meta
    number_fields = (
        options.left_attr,
        options.right_attr,
        options.level_attr,
        options.tree_id_attr,
    )
    table: models.QuerySet[models.Model] = models.QuerySet(tree_model, using=using)
    stored = table.filter(pk=node.pk).values("parent_id", *number_fields).first()
    if stored is None:
        return

    # mptt detects a move by comparing the parent with the one that it cached on loading the node.
    caller_is_moving_it = node.parent_id != node._mptt_cached_fields.get("parent")
    if not caller_is_moving_it:
        node.parent_id = stored["parent_id"]
    node._mptt_cached_fields["parent"] = stored["parent_id"]
    for name in number_fields:
        setattr(node, name, stored[name])


class NestedQuerySet(ScopedQuerySet[Any], TreeQuerySet):  # type: ignore[misc]
    """mptt's queryset, with ``for_user()`` and ``in_scope()``."""


class NestedManager(TreeManager.from_queryset(NestedQuerySet)):  # type: ignore[misc]
    """mptt's manager, with its writes under the tree's lock."""

    def move_node(self, *args: Any, **kwargs: Any) -> Any:
        with _tree_lock(self.model, self._db, [*args, *kwargs.values()]):
            return super().move_node(*args, **kwargs)

    def insert_node(self, *args: Any, **kwargs: Any) -> Any:
        with _tree_lock(self.model, self._db, [*args, *kwargs.values()]):
            return super().insert_node(*args, **kwargs)

    def rebuild(self, *args: Any, **kwargs: Any) -> Any:
        with _tree_lock(self.model, self._db):
            return super().rebuild(*args, **kwargs)


class NestedScope(MPTTModel):  # type: ignore[misc]
    """A base for folders or departments. Register the model with ``"parent"`` among its scopes."""

    parent = TreeForeignKey("self", models.CASCADE, null=True, blank=True, related_name="children")

    objects = NestedManager()

    class Meta:
        abstract = True

    @property
    def _cached_parent(self) -> models.Model | None:
        """The parent if it is already loaded, in which case mptt will use its numbers."""
        parent_field = self._meta.get_field("parent")
        parent: models.Model | None = parent_field.get_cached_value(self, default=None)
        return parent

    def save(self, *args: Any, **kwargs: Any) -> None:
        with _tree_lock(type(self), kwargs.get("using"), [self, self._cached_parent]):
            super().save(*args, **kwargs)

    def delete(self, *args: Any, **kwargs: Any) -> Any:
        with _tree_lock(type(self), kwargs.get("using"), [self]):
            return super().delete(*args, **kwargs)

    def move_to(self, *args: Any, **kwargs: Any) -> Any:
        with _tree_lock(type(self), using=None, arguments=[self, *args, *kwargs.values()]):
            return super().move_to(*args, **kwargs)

    def insert_at(self, *args: Any, **kwargs: Any) -> Any:
        with _tree_lock(type(self), using=None, arguments=[self, *args, *kwargs.values()]):
            return super().insert_at(*args, **kwargs)
