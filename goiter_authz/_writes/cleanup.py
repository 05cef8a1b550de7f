"""What refers to a deleted row goes with it, so that no later row inherits it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from django.db import connections
from django.db.models import Model, QuerySet

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import Key, key_kind, to_key
from goiter_authz._core.registry import get_model_config
from goiter_authz._engine.snapshot.reader import stored_spelling
from goiter_authz._sql.key_sets import RowsWithKeys
from goiter_authz._sql.key_subquery import KeySubquery
from goiter_authz._writes.audit import forget_scopes
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import content_type_id, key_column, policy_database, unfiltered


class HostReference(NamedTuple):
    table: type[Model]
    prefix: str

    def column(self, model: type[Model]) -> str:
        return "scope_id" if self.prefix == "scope" else key_column(self.prefix, model)

    def of_type(self, type_id: int) -> QuerySet[Any]:
        return unfiltered(self.table).filter(**{f"{self.prefix}_type": type_id})

    def at(self, model: type[Model], keys: list[Key]) -> Iterator[QuerySet[Any]]:
        for batch in batches(keys):
            yield self.of_type(content_type_id(model)).filter(
                **{f"{self.column(model)}__in": batch}
            )


HOST_REFERENCES = (
    HostReference(RoleAccess, "target"),
    HostReference(RoleAccess, "scope"),
    HostReference(GroupMember, "object"),
    HostReference(Group, "scope"),
    HostReference(Role, "scope"),
)

# Django announces every row of a delete before it removes any, which is what allows batches.
_doomed: WeakKeyDictionary[Any, dict[type[Model], set[Key]]] = WeakKeyDictionary()


def note_doomed(sender: type[Model], instance: Model, using: str, **kwargs: Any) -> None:
    if (
        (config := get_model_config(sender))
        and config.model is config.base_model
        and using == policy_database()
    ):
        doomed = _doomed.setdefault(connections[using], defaultdict(set))
        key = config.ref(instance).key
        doomed[sender].add(key)
        if instance._state.adding and key_kind(sender) == "text":
            doomed[sender].add(stored_spelling(config, key))


def clean_up(sender: type[Model], instance: Model, using: str, **kwargs: Any) -> None:
    config, doomed = get_model_config(sender), _doomed.get(connections[using], {})
    if config is None or config.ref(instance).key not in doomed.get(sender, ()):
        return
    # Some of the keys may be from a delete that failed, or from one that is not done yet.
    gone = missing_keys(config.base_model, doomed[sender])
    doomed[sender].difference_update(gone, [config.ref(instance).key])
    for pointer in HOST_REFERENCES:
        for rows in pointer.at(config.base_model, gone):
            rows.delete()
    forget_scopes(config.base_model, gone)


def missing_keys(model: type[Model], keys: Iterable[Key]) -> list[Key]:
    wanted = set(keys)
    there = unfiltered(model).filter(pk__in=KeySubquery(RowsWithKeys(model, wanted)))
    return list(wanted - {to_key(model, pk) for pk in there.values_list("pk", flat=True)})
