"""Names rows for one reader. What they may not view, or do not manage, goes unnamed."""

from collections.abc import Collection, Sequence
from copy import copy
from typing import NoReturn

from django.contrib.auth.models import Group as AuthGroup
from django.core.exceptions import ObjectDoesNotExist
from django.db import connections, router
from django.db.models import Model

from goiter_authz._core.actions import MANAGE_ACCESS, VIEW
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.wording import display_name
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.permitted_fields import allowed_fields
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.wording.display_names import host_refs_of, preload_display_names
from goiter_authz.models import Role
from goiter_authz.models._base import NamedRow, PolicyRow
from goiter_authz.models._references import hidden_name


class ReaderNames:
    """Decides which rows may be named to a reader.

    A row of the host is named if they may view it, a group if they manage it, and a role if they
    may grant it. Django's groups belong to no tenant, so they are named to managers at ROOT.
    """

    def __init__(self, context: AccessorContext) -> None:
        self.context = context

    def prepare(self, rows: Sequence[Model]) -> None:
        """Read ahead for these rows, and make the ``str()`` of policy rows safe for the reader."""
        policy_rows = [row for row in rows if isinstance(row, PolicyRow)]
        preload_display_names(policy_rows)
        if self.context.forced_decision:
            return
        for row in list(policy_rows):
            policy_rows += [related for related in _related(row) if isinstance(related, PolicyRow)]

        host_rows = [row for row in rows if not isinstance(row, PolicyRow)]
        for row in policy_rows:
            host_rows += _host_rows(row).values()
        prefetch_objects(self.context, host_rows)

        for row in policy_rows:
            hidden = [ref for ref, obj in _host_rows(row).items() if not self._may_view(obj)]
            for related in _related(row):
                if not self.may_name(related):
                    hidden.append(RowRef(type(related), related.pk))
            row._hidden_refs = frozenset(hidden)

    def name(self, row: Model) -> str:
        """``invoice "42"`` or ``a hidden invoice``. It needs no ``prepare()``."""
        if isinstance(row, PolicyRow):
            row = copy(row)  # the caller's instance keeps its full name
            self.prepare([row])
        if self.may_name(row):
            return display_name(row)
        return hidden_name(type(row))

    def may_name(self, row: Model) -> bool:
        """A group or a role must have been through ``prepare()``."""
        if self.context.forced_decision is not None:
            return self.context.forced_decision
        if isinstance(row, AuthGroup):
            return self.manages_root()
        if isinstance(row, Role) and self._is_shared_with_reader(row):
            return True
        if isinstance(row, NamedRow):
            return self._manages_scope_of(row)
        return self._may_view(row)

    def manages_root(self) -> bool:
        return evaluate(self.context, MANAGE_ACCESS).allowed

    def _manages_scope_of(self, row: NamedRow) -> bool:
        # With no row, because the scope is ROOT or is gone, it takes a manager at ROOT.
        scope = next(iter(_host_rows(row).values()), None)
        return evaluate(self.context, MANAGE_ACCESS, scope).allowed

    def _is_shared_with_reader(self, role: Role) -> bool:
        if role.scope_type_id is None:
            return True
        return not scopes_around_groups(self.context).isdisjoint(host_refs_of(role))

    def _may_view(self, row: Model) -> bool:
        if evaluate(self.context, VIEW, row).allowed:
            return True
        if get_model_config(type(row)) is None:
            return False
        readable_fields = allowed_fields(self.context, VIEW, row)
        return bool(readable_fields) and is_named_by(row, readable_fields)


def scopes_around_groups(context: AccessorContext) -> set[RowRef]:
    """The scopes that contain one of the accessor's own groups."""
    scopes: set[RowRef] = set()
    for relations in context.snapshot.relations_at(context.groups.scopes).values():
        scopes.update(relations.home.scopes)
    return scopes


def _related(row: PolicyRow) -> list[Model]:
    """The groups, roles and Django groups that a preloaded row has foreign keys to."""
    cached_rows = row._state.fields_cache.values()
    return [related for related in cached_rows if isinstance(related, NamedRow | AuthGroup)]


def _host_rows(row: PolicyRow) -> dict[RowRef, Model]:
    """The host's rows that a preloaded row names, except those that are gone."""
    rows = {}
    for ref in host_refs_of(row):
        obj = row._prefetched_rows.get(ref)
        if obj is not None:
            rows[ref] = obj
    return rows


class _ReadsHiddenField(Exception):
    pass


def _refuse_to_load(*args: object, **kwargs: object) -> NoReturn:
    raise _ReadsHiddenField


def is_named_by(row: Model, field_names: Collection[str]) -> bool:
    """Do these fields suffice for the row's ``str()``? It is tried on a copy without the rest."""
    name = str(row)  # first, so that the row has loaded whatever this takes
    kept_names = {"_state"}
    for field in row._meta.concrete_fields:
        if field.name in field_names or field.primary_key:
            kept_names.add(field.attname)
    stripped = copy(row)
    # Annotations and cached properties go too, since they can be made of any field.
    for attribute in vars(row).keys() - kept_names:
        vars(stripped).pop(attribute, None)
    stripped._state.fields_cache = {
        key: related for key, related in row._state.fields_cache.items() if key in field_names
    }
    # Django calls this method to load a field that an instance lacks.
    vars(stripped)["refresh_from_db"] = _refuse_to_load
    try:
        # A query could fetch a hidden field, such as a many-to-many one.
        database = connections[router.db_for_read(type(row), instance=row)]
        with database.execute_wrapper(_refuse_to_load):
            return str(stripped) == name
    except (_ReadsHiddenField, AttributeError, KeyError, ObjectDoesNotExist):
        return False
