"""Looks up in the database the users, groups and roles that files refer to by name."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple, TypeAlias, cast

from django.contrib.auth.models import AbstractUser
from django.contrib.auth.models import Group as AuthGroup
from django.core.exceptions import ValidationError
from django.db.models import Field, Model

from goiter_authz._core.batches import batches
from goiter_authz._core.constants import OMITTED
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import Key, RowRef, to_key
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.files.name_syntax import GivenScope, Name, format_ref
from goiter_authz.models import Group, Role
from goiter_authz.models._references import model_for_content_type, stored_ref, unfiltered

# The keys of the rows that share one name, by their scope. None is ROOT.
_Namesakes: TypeAlias = dict[RowRef | None, Key]

# A group's or a role's name is unique only in its scope. Users and auth.Groups have no scope.
_SCOPED_KINDS = ("group", "role")


class ResolvedName(NamedTuple):
    """The row that a name stands for, and the scope of that row."""

    key: Key
    scope: RowRef | None = None


class NameLookup:
    """Reads many names at once, and then answers for each of them."""

    def __init__(
        self, snapshot: Snapshot, wanted: Iterable[Name | None], defined: Iterable[Name] = ()
    ) -> None:
        """``find`` knows only ``wanted`` names. ``defined`` are the files' own groups and roles."""
        self._snapshot = snapshot

        self._defined_scopes: dict[tuple[str, str], set[GivenScope]] = defaultdict(set)
        for definition in defined:
            self._defined_scopes[definition.kind, definition.name].add(definition.scope)

        names_by_kind = defaultdict(list)
        for name in wanted:
            if name is not None and name.kind != "audience":
                names_by_kind[name.kind].append(name.name)

        self._stored: dict[str, dict[str, _Namesakes]] = {}
        for kind, names in names_by_kind.items():
            read = partial(_read_names, kind)
            self._stored[kind] = snapshot.cache.get_or_read_many(("named", kind), names, read)

    def find(self, name: Name, near: GivenScope = OMITTED) -> ResolvedName:
        """The row that a name means when it is used in the scope ``near``, or else PolicyError."""
        if name.kind == "audience":
            return ResolvedName(name.name)

        namesakes = self._stored.get(name.kind, {}).get(name.name, {})
        scopes = self.scopes_to_search(name, near)
        if len(scopes) > 1 and namesakes and None not in namesakes:
            # It is not at ROOT. Going inwards, the tenant comes before the scope itself.
            root, inner_scope = scopes
            scopes = [root, *self._sole_tenant_of(inner_scope), inner_scope]

        for scope in scopes:
            if scope in namesakes:
                return ResolvedName(namesakes[scope], scope)
        raise PolicyError(_not_found_message(name, scopes, namesakes))

    def scopes_to_search(self, name: Name, near: GivenScope) -> list[RowRef | None]:
        """Where to look for a name that is used in the scope ``near``, in order. None is ROOT."""
        if name.scope is not OMITTED:
            return [name.scope]

        # What the files themselves define comes before anything else of the same name.
        defined_scopes = self._defined_scopes.get((name.kind, name.name), set())
        if near is not OMITTED and near in defined_scopes:
            return [near]
        if len(defined_scopes) == 1:
            return [scope for scope in defined_scopes if scope is not OMITTED]

        # The outer scope comes first, so that nobody can capture a rule by making a namesake
        # further in.
        if isinstance(near, RowRef):
            return [None, near]
        return [None]

    def _sole_tenant_of(self, scope: RowRef | None) -> list[RowRef]:
        """The scope's tenant, or nothing if it has none or several."""
        for relations in self._snapshot.relations_at([scope]).values():
            if len(relations.tenants) == 1:
                return list(relations.tenants)
        return []


def _not_found_message(name: Name, searched: list[RowRef | None], namesakes: _Namesakes) -> str:
    message = f"There is no {name.kind} {name.name!r}"
    if name.kind in _SCOPED_KINDS:
        message += " at " + " or ".join(format_ref(scope) for scope in searched)
    if namesakes:
        example_scope = format_ref(next(iter(namesakes)))
        message += f". Name its scope: {{{name.kind}: {name.name}, scope: '{example_scope}'}}"
    return message + "."


def _read_names(kind: str, names: list[str]) -> dict[str, _Namesakes]:
    model, name_column = _model_and_name_column(kind)
    columns = ["pk", name_column]
    if kind in _SCOPED_KINDS:
        columns += ["scope_type", "scope_id"]

    namesakes_by_name: dict[str, _Namesakes] = defaultdict(dict)
    for batch in batches(names_that_fit(model, name_column, names)):
        rows = unfiltered(model).filter(**{f"{name_column}__in": batch})
        for pk, stored_name, *scope_columns in rows.values_list(*columns):
            scope = None
            if scope_columns and scope_columns[0] is not None:
                scope_type_id, scope_id = scope_columns
                if model_for_content_type(scope_type_id) is None:
                    continue  # its scope's model no longer exists
                scope = stored_ref(scope_type_id, scope_id)
            # Filed under the stored spelling, so that a collation that ignores case does not
            # make "Ann" find "ann".
            namesakes_by_name[str(stored_name)][scope] = to_key(model, pk)
    return namesakes_by_name


def _model_and_name_column(kind: str) -> tuple[type[Model], str]:
    if kind == "user":
        model = user_model()
        return model, cast(type[AbstractUser], model).USERNAME_FIELD
    models: dict[str, type[Model]] = {"auth_group": AuthGroup, "group": Group, "role": Role}
    return models[kind], "name"


def names_that_fit(model: type[Model], name_column: str, names: list[str]) -> list[str]:
    """Leave out what the column could not hold. A username can be a number or a UUID."""
    field = cast("Field[object, object]", model._meta.get_field(name_column))
    fitting_names = []
    for name in names:
        try:
            field.to_python(name)
        except ValidationError:
            continue
        fitting_names.append(name)
    return fitting_names
