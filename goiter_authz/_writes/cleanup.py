"""Deletes whatever refers to a deleted host row, so that no later row with its key inherits it.

The policy names host rows by content type and key, not by foreign key, so Django cannot cascade.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model, QuerySet

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import Key, key_kind, to_key
from goiter_authz._core.model_config import get_model_config
from goiter_authz._engine.snapshot.reader import stored_spelling
from goiter_authz._sql.key_sets import RowsWithKeys
from goiter_authz._sql.key_subquery import KeySubquery
from goiter_authz._writes.audit import detach_deleted_scopes
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import content_type_id, key_column, policy_database, unfiltered


class HostReference(NamedTuple):
    """The columns of a policy table that point at a host row: ``<prefix>_type`` and a key."""

    table: type[Model]
    prefix: str

    def column(self, model: type[Model]) -> str:
        """The column that holds keys of this host model."""
        if self.prefix == "scope":
            return "scope_id"
        return key_column(self.prefix, model)

    def rows_of_type(self, type_id: int) -> QuerySet[Model]:
        """The policy rows that point at this content type."""
        return unfiltered(self.table).filter(**{f"{self.prefix}_type": type_id})

    def at(self, model: type[Model], keys: list[Key]) -> Iterator[QuerySet[Model]]:
        """The policy rows that point at these host rows, as one queryset for each batch."""
        for batch in batches(keys):
            rows = self.rows_of_type(content_type_id(model))
            yield rows.filter(**{f"{self.column(model)}__in": batch})


HOST_REFERENCES = (
    HostReference(RoleAccess, "target"),
    HostReference(RoleAccess, "scope"),
    HostReference(GroupMember, "object"),
    HostReference(Group, "scope"),
    HostReference(Role, "scope"),
)

# The keys that pre_delete has reported and that are not cleaned up yet. Django sends it for every
# row of a delete before it removes any, which lets the first post_delete deal with them all.
_pending_keys: WeakKeyDictionary[BaseDatabaseWrapper, dict[type[Model], set[Key]]] = (
    WeakKeyDictionary()
)


def remember_deleted_key(sender: type[Model], instance: Model, using: str, **kwargs: Any) -> None:
    """Receive ``pre_delete`` for a registered model."""
    config = get_model_config(sender)
    if config is None or using != policy_database():
        return
    if config.model is not config.base_model:
        return  # the policy names the parent row, which gets a signal of its own if it goes

    keys_by_model = _pending_keys.setdefault(connections[using], defaultdict(set))
    key = config.ref(instance).key
    keys_by_model[sender].add(key)
    if instance._state.adding and key_kind(sender) == "text":
        # The instance was built by hand, and the collation may match a key spelt another way.
        keys_by_model[sender].add(stored_spelling(config, key))


def delete_references(sender: type[Model], instance: Model, using: str, **kwargs: Any) -> None:
    """Receive ``post_delete``, and clean up after all the model's pending rows that are gone."""
    config = get_model_config(sender)
    if config is None:
        return
    key = config.ref(instance).key
    pending = _pending_keys.get(connections[using], {}).get(sender, set())
    if key not in pending:
        return

    # Some of the keys may be from a delete that failed, or from one that is not done yet.
    deleted_keys = missing_keys(config.base_model, pending)
    pending.difference_update(deleted_keys)
    pending.discard(key)
    for reference in HOST_REFERENCES:
        for rows in reference.at(config.base_model, deleted_keys):
            rows.delete()
    detach_deleted_scopes(config.base_model, deleted_keys)


def missing_keys(model: type[Model], keys: Iterable[Key]) -> list[Key]:
    """Those of the keys that no row of the model has."""
    wanted = set(keys)
    rows = unfiltered(model).filter(pk__in=KeySubquery(RowsWithKeys(model, wanted)))
    existing = {to_key(model, pk) for pk in rows.values_list("pk", flat=True)}
    return list(wanted - existing)
