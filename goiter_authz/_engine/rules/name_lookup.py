"""Looks up what files name: users, groups and roles."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

from django.contrib.auth.models import Group as AuthGroup
from django.core.exceptions import ValidationError

from goiter_authz._core.batches import batches
from goiter_authz._core.constants import OMITTED
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import Key, RowRef, to_key
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.files.name_syntax import Name, Place, format_ref
from goiter_authz.models import Group, Role
from goiter_authz.models._references import model_for_content_type, stored_ref, unfiltered


class Found(NamedTuple):
    key: Key
    scope: RowRef | None = None


class NameLookup:
    def __init__(
        self, snapshot: Snapshot, wanted: Iterable[Name | None], defined: Iterable[Name] = ()
    ) -> None:
        """``defined`` are the groups and roles of the files themselves."""
        self._snapshot = snapshot
        self._defined: dict[tuple[str, str], set[Place]] = defaultdict(set)
        for name in defined:
            self._defined[name.kind, name.name].add(name.scope)
        by_kind = defaultdict(list)
        for each in wanted:
            if each and each.kind != "audience":
                by_kind[each.kind].append(each.name)
        self._found: dict[str, dict[str, dict[RowRef | None, Key]]] = {
            kind: snapshot.cache.get_or_read_many(("named", kind), names, partial(_read, kind))
            for kind, names in by_kind.items()
        }

    def places(self, name: Name, near: Place) -> list[RowRef | None]:
        """Where to look. The outer comes first, so that no inner namesake can stand in its way."""
        if name.scope is not OMITTED:
            return [name.scope]
        defined = self._defined.get((name.kind, name.name), set())
        if near in defined and near is not OMITTED:
            return [near]
        if len(defined) == 1:
            return [each for each in defined if each is not OMITTED]
        return [None, near] if isinstance(near, RowRef) else [None]

    def find(self, name: Name, near: Place = OMITTED) -> Found:
        if name.kind == "audience":
            return Found(name.name)
        known = self._found.get(name.kind, {}).get(name.name, {})
        places = self.places(name, near)
        if known and len(places) > 1 and None not in known:
            around = self._snapshot.relations_at(places).values()
            places[1:1] = [
                t for relations in around for t in relations.tenants if len(relations.tenants) == 1
            ]
        for scope in places:
            if scope in known:
                return Found(known[scope], scope)
        message = f"There is no {name.kind} {name.name!r}"
        if name.kind in ("group", "role"):
            message += f" at {' or '.join(map(format_ref, places))}"
        if known:
            there = format_ref(next(iter(known)))
            message += f". Name its scope: {{{name.kind}: {name.name}, scope: '{there}'}}"
        raise PolicyError(message + ".")


def _read(kind: str, names: list[str]) -> dict[str, dict[RowRef | None, Key]]:
    model: Any = {"user": user_model(), "auth_group": AuthGroup, "group": Group, "role": Role}[kind]
    column = model.USERNAME_FIELD if kind == "user" else "name"
    scope = ("scope_type", "scope_id") if model in (Group, Role) else ()
    field = model._meta.get_field(column)
    found: dict[str, dict[RowRef | None, Key]] = defaultdict(dict)
    for batch in batches([name for name in names if _could_be(field, name)]):
        matching = unfiltered(model).filter(**{f"{column}__in": batch})
        for key, name, *where in matching.values_list("pk", column, *scope):
            is_root = not where or where[0] is None
            if is_root or model_for_content_type(where[0]):
                # Filed under the stored spelling, so a collation that ignores case matches no more.
                found[str(name)][None if is_root else stored_ref(*where)] = to_key(model, key)
    return found


def _could_be(field: Any, name: str) -> bool:
    try:
        field.to_python(name)
    except ValidationError:
        return False
    return True
