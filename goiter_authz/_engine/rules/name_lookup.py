"""Looks up what files name: users, groups and roles."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

from django.contrib.auth.models import Group as AuthGroup
from django.core.exceptions import ValidationError

from goiter_authz._core.constants import OMITTED
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import Key, Ref, to_key
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.snapshot.object_relations import Reader
from goiter_authz._languages.files.name_syntax import Name, Place, spelt
from goiter_authz.models import Group, Role
from goiter_authz.models._references import batches, model_of, rows, stored_ref


class Found(NamedTuple):
    key: Key
    scope: Ref | None = None


class Directory:
    def __init__(
        self, reader: Reader, wanted: Iterable[Name | None], defined: Iterable[Name] = ()
    ) -> None:
        """``defined`` are the groups and roles of the files themselves."""
        self._reader = reader
        self._defined: dict[tuple[str, str], set[Place]] = defaultdict(set)
        for name in defined:
            self._defined[name.kind, name.name].add(name.scope)
        by_kind = defaultdict(list)
        for each in wanted:
            if each and each.kind != "audience":
                by_kind[each.kind].append(each.name)
        self._found: dict[str, dict[str, dict[Ref | None, Key]]] = {
            kind: reader.known.many(("named", kind), names, partial(_read, kind))
            for kind, names in by_kind.items()
        }

    def places(self, name: Name, near: Place) -> list[Ref | None]:
        """Where to look. The outer comes first, so that no inner namesake can stand in its way."""
        if name.scope is not OMITTED:
            return [name.scope]
        defined = self._defined.get((name.kind, name.name), set())
        if near in defined and near is not OMITTED:
            return [near]
        if len(defined) == 1:
            return [each for each in defined if each is not OMITTED]
        return [None, near] if isinstance(near, Ref) else [None]

    def find(self, name: Name, near: Place = OMITTED) -> Found:
        if name.kind == "audience":
            return Found(name.name)
        known = self._found.get(name.kind, {}).get(name.name, {})
        places = self.places(name, near)
        if known and len(places) > 1 and None not in known:
            around = self._reader.facts_at(places).values()
            places[1:1] = [t for facts in around for t in facts.tenants if len(facts.tenants) == 1]
        for scope in places:
            if scope in known:
                return Found(known[scope], scope)
        message = f"There is no {name.kind} {name.name!r}"
        if name.kind in ("group", "role"):
            message += f" at {' or '.join(map(spelt, places))}"
        if known:
            there = spelt(next(iter(known)))
            message += f". Name its scope: {{{name.kind}: {name.name}, scope: '{there}'}}"
        raise PolicyError(message + ".")


def _read(kind: str, names: list[str]) -> dict[str, dict[Ref | None, Key]]:
    model: Any = {"user": user_model(), "auth_group": AuthGroup, "group": Group, "role": Role}[kind]
    column = model.USERNAME_FIELD if kind == "user" else "name"
    scope = ("scope_type", "scope_id") if model in (Group, Role) else ()
    field = model._meta.get_field(column)
    found: dict[str, dict[Ref | None, Key]] = defaultdict(dict)
    for batch in batches([name for name in names if _could_be(field, name)]):
        matching = rows(model).filter(**{f"{column}__in": batch})
        for key, name, *where in matching.values_list("pk", column, *scope):
            is_root = not where or where[0] is None
            if is_root or model_of(where[0]):
                # Filed under the stored spelling, so a collation that ignores case matches no more.
                found[str(name)][None if is_root else stored_ref(*where)] = to_key(model, key)
    return found


def _could_be(field: Any, name: str) -> bool:
    try:
        field.to_python(name)
    except ValidationError:
        return False
    return True
