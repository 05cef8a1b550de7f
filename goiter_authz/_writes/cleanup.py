"""What refers to a deleted row goes with it, so that no later row inherits it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ValidationError
from django.db import connections
from django.db.models import Model, QuerySet

from goiter_authz._core.keys import Key, from_text, key_kind, to_key
from goiter_authz._core.registry import entry_for
from goiter_authz._engine.snapshot.object_relations import stored_spelling
from goiter_authz._sql import key_sets
from goiter_authz._sql.key_subquery import Keys
from goiter_authz._writes import audit
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models import _references as refs
from goiter_authz.models._references import batches


class _Pointer(NamedTuple):
    table: type[Model]
    prefix: str

    def column(self, model: type[Model]) -> str:
        return "scope_id" if self.prefix == "scope" else refs.key_column(self.prefix, model)

    def of_type(self, type_id: int) -> QuerySet[Any]:
        return refs.rows(self.table).filter(**{f"{self.prefix}_type": type_id})

    def at(self, model: type[Model], keys: list[Key]) -> Iterator[QuerySet[Any]]:
        for batch in batches(keys):
            yield self.of_type(refs.type_id(model)).filter(**{f"{self.column(model)}__in": batch})


_POINTERS = (
    _Pointer(RoleAccess, "target"),
    _Pointer(RoleAccess, "scope"),
    _Pointer(GroupMember, "object"),
    _Pointer(Group, "scope"),
    _Pointer(Role, "scope"),
)

# Django announces every row of a delete before it removes any, which is what allows batches.
_doomed: WeakKeyDictionary[Any, dict[type[Model], set[Key]]] = WeakKeyDictionary()


def note_doomed(sender: type[Model], instance: Model, using: str, **kwargs: Any) -> None:
    if (entry := entry_for(sender)) and entry.model is entry.root and using == refs.database():
        doomed = _doomed.setdefault(connections[using], defaultdict(set))
        key = entry.ref(instance).key
        doomed[sender].add(key)
        if instance._state.adding and key_kind(sender) == "text":
            doomed[sender].add(stored_spelling(entry, key))


def clean_up(sender: type[Model], instance: Model, using: str, **kwargs: Any) -> None:
    entry, doomed = entry_for(sender), _doomed.get(connections[using], {})
    if entry is None or entry.ref(instance).key not in doomed.get(sender, ()):
        return
    # Some of the keys may be from a delete that failed, or from one that is not done yet.
    gone = _gone(entry.root, doomed[sender])
    doomed[sender].difference_update(gone, [entry.ref(instance).key])
    for pointer in _POINTERS:
        for rows in pointer.at(entry.root, gone):
            rows.delete()
    audit.forget_scopes(entry.root, gone)


def _gone(model: type[Model], keys: Iterable[Key]) -> list[Key]:
    wanted = set(keys)
    there = refs.rows(model).filter(pk__in=Keys(partial(key_sets.listed, model, wanted)))
    return list(wanted - {to_key(model, pk) for pk in there.values_list("pk", flat=True)})


def _in_use() -> Iterator[tuple[_Pointer, int, type[Model] | None]]:
    for pointer in _POINTERS:
        column = f"{pointer.prefix}_type"
        used = refs.rows(pointer.table).filter(**{f"{column}__in": refs.rows(ContentType)})
        for type_id in list(used.values_list(column, flat=True).distinct()):
            yield pointer, type_id, refs.model_of(type_id)


def _keys(pointer: _Pointer, model: type[Model], type_id: int) -> list[Any]:
    named = pointer.of_type(type_id).values_list(pointer.column(model), flat=True)
    return [key for key in named.distinct() if key is not None]


def unreadable() -> Iterator[tuple[QuerySet[Any], str]]:
    """Rows whose object or scope cannot be looked for, each lot with the reason."""
    for pointer, type_id, model in _in_use():
        found = pointer.of_type(type_id)
        if model is None:
            label = ".".join(refs.rows(ContentType).get(pk=type_id).natural_key())
            yield found, f"the model {label}, which this project does not have"
        elif odd := [key for key in _keys(pointer, model, type_id) if not _is_key(model, key)]:
            for batch in batches(odd):
                test = {f"{pointer.column(model)}__in": batch}
                yield found.filter(**test), f"a key that no {model._meta.label} can have"


def _is_key(model: type[Model], stored: object) -> bool:
    try:
        return str(to_key(model, stored)) == str(stored)
    except ValidationError:
        return False


def orphans() -> Iterator[QuerySet[Any]]:
    """Rows whose object or scope is gone, as raw SQL or a migration can leave them."""
    for pointer, type_id, model in _in_use():
        if model:
            keys = (from_text(model, key) for key in _keys(pointer, model, type_id))
            yield from pointer.at(model, _gone(model, keys))
