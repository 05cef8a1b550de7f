"""Judges where a row is put: the scopes of a new row, and the move of a stored one.

A move needs ``add`` at the destination. It also needs ``manage_access`` if it takes the row to
another tenant, or out from under a deny on the accessor. Some destinations are wrong whoever asks,
and raise ``InvalidPlacement``.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from django.core.exceptions import ValidationError
from django.db.models import Model
from django.http import HttpRequest
from django.utils.translation import gettext as _

from goiter_authz._core.actions import ADD, MANAGE_ACCESS
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, all_model_configs, scope_models
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate, is_allowed_as_new
from goiter_authz._engine.checks.prefetch import prefetch_objects, prefetch_placements
from goiter_authz._engine.lists.scope_filters import within_scopes_filter
from goiter_authz._engine.snapshot.object_relations import ObjectRelations, enclosing_scopes
from goiter_authz._guards.writes.deny_escapes import DeniesBeforeMove
from goiter_authz._guards.writes.path_steps import PathStep, scope_steps_in
from goiter_authz._guards.writes.refusals import (
    may_not_add,
    may_not_escape_deny,
    may_not_leave_tenant,
    may_not_move,
)
from goiter_authz._guards.writes.rows import config_of, load_rows, load_rows_where, ref_of
from goiter_authz._guards.writes.statements import RowValues, Update
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz._tenancy.current_scope import request_scope_for, scope_of_request
from goiter_authz.models._references import unfiltered


class InvalidPlacement(ValidationError):
    """A row may not lie where its keys say, whoever asks."""


def two_tenants_error() -> InvalidPlacement:
    return InvalidPlacement(_("This would belong to two tenants at once."), code="two_tenants")


def inside_itself_error() -> InvalidPlacement:
    return InvalidPlacement(_("This cannot be put inside itself."), code="cycle")


# New rows


def group_scope_for_new_row(
    context: AccessorContext, request: HttpRequest | None, config: ModelConfig
) -> ObjectRelations | None:
    """Return the current scope, if a new row of a ``ViaGroup`` model should join its group."""
    via_group_models = {
        parent.config.base_model for parent in config.parent_relations if not parent.path
    }
    if not via_group_models:
        return None
    scope = context.snapshot.relations_of(scope_of_request(request))
    if scope is None or scope.ref.model not in via_group_models:
        return None
    return scope


def check_placement_of_new_row(
    context: AccessorContext,
    request: HttpRequest | None,
    config: ModelConfig,
    obj: Model,
    group_scope: ObjectRelations | None,
) -> None:
    """Raise unless the row would lie in one tenant, and in the scope that the request names."""
    (key_parents,) = context.snapshot.placements(config, [obj])
    if None in key_parents:
        raise may_not_add(context.accessor, obj)  # a key leads to no row
    parents = [parent for parent in (*key_parents, group_scope) if parent is not None]
    _require_one_tenant(parents)

    request_scope = context.snapshot.relations_of(request_scope_for(request, config.model))
    if request_scope is not None and request_scope.ref.model in config.enclosing_models:
        is_inside = any(request_scope.ref in parent.scopes for parent in parents)
        if not is_inside:
            raise InvalidPlacement(_("This lies outside the scope of the request."), code="outside")


def _require_one_tenant(parents: Iterable[ObjectRelations]) -> None:
    tenants: set[RowRef] = set()
    for parent in parents:
        tenants.update(parent.outermost)
    if len(tenants) > 1:
        raise two_tenants_error()


# Stored rows


def active_scope_steps(guard: WriteGuard, table: type[Model]) -> list[PathStep]:
    return [step for step in scope_steps_in(table) if guard.watches_step(step)]


@dataclass
class _MovingRow:
    before: ObjectRelations
    may_manage_access: bool  # where it was, since the move might make the accessor a manager
    needs_add: bool = False
    changed_keys: tuple[str, ...] = ()


class Move:
    """The rows that an UPDATE moves. Make it before the statement, and ``check()`` it after.

    Only the database knows where ``bulk_update()`` or an expression puts a row, so the destination
    is read back. A refusal undoes the statement.
    """

    def __init__(self, guard: WriteGuard, update: Update, rows: Sequence[RowValues]) -> None:
        self._guard = guard
        self._moving: dict[RowRef, _MovingRow] = {}
        context = guard.context()
        for step in active_scope_steps(guard, update.table):
            if step.target not in update.new_values:
                continue
            changed = [row for row in rows if step.target in update.changed_fields(row)]
            sources = [row[step.source.attname] for row in changed]
            self._note(context, step, load_rows_where(step.config, step.source_lookup, sources))
        if self._moving:
            moving = [row.before for row in self._moving.values()]
            self._denies = DeniesBeforeMove(context, moving)

    def _note(self, context: AccessorContext, step: PathStep, rows: list[Model]) -> None:
        prefetch_objects(context, rows, MANAGE_ACCESS)
        relations = _relations_by_ref(context, rows)
        for row in rows:
            # A new row could have been added anywhere, unless older rows may have been put in it.
            is_new = ref_of(row) in self._guard.new_rows and ref_of(row).model not in scope_models()
            may_manage = is_new or evaluate(context, MANAGE_ACCESS, row).allowed
            moving = self._moving.setdefault(
                ref_of(row), _MovingRow(relations[ref_of(row)], may_manage)
            )
            # What lies in a registered row goes along with it, and needs no "add" of its own.
            if step.is_first or not is_registered(step.table):
                moving.needs_add = True
                moving.changed_keys += (step.path.partition("__")[0],)

    def check(self) -> None:
        if not self._moving:
            return
        context = self._guard.context()
        rows = self._read_back(context)
        relations = _relations_by_ref(context, rows.values())
        moved = {}
        for ref, after in relations.items():
            if set(after.parents) != set(self._moving[ref].before.parents):
                self._check_destination(context, rows[ref], after)
                moved[ref] = after
        self._check_tenants_and_denies(rows, moved)

    def _read_back(self, context: AccessorContext) -> dict[RowRef, Model]:
        keys_by_config = defaultdict(list)
        for ref, moving in self._moving.items():
            keys_by_config[moving.before.config].append(ref.key)
        rows = {}
        for config, keys in keys_by_config.items():
            stored = list(load_rows(config.model, keys).values())
            prefetch_placements(context, config, stored)
            rows.update({ref_of(row): row for row in stored})
        return rows

    def _check_destination(
        self, context: AccessorContext, row: Model, after: ObjectRelations
    ) -> None:
        moving = self._moving[after.ref]
        if after.ref in enclosing_scopes(after.graph, after.parents).scopes:
            raise inside_itself_error()
        if moving.needs_add:
            declared = self._guard.declared_fields(after.config, row)
            keys = moving.changed_keys
            fields = self._guard.fields_to_check(declared, keys) or keys
            is_allowed = is_allowed_as_new(context, ADD, after.config, row, None, fields) or any(
                is_allowed_as_new(context, action, after.config, row, None, ())
                for action in self._guard.stand_in_actions(after.config)
            )
            if not is_allowed:
                raise may_not_move(context.accessor, row)
        (parents,) = context.snapshot.placements(after.config, [row])
        _require_one_tenant(parent for parent in parents if parent is not None)
        if len(after.tenants) > 1 and after.tenants != moving.before.tenants:
            raise two_tenants_error()

    def _check_tenants_and_denies(
        self, rows: dict[RowRef, Model], moved: dict[RowRef, ObjectRelations]
    ) -> None:
        guard = self._guard
        for ref, after in moved.items():
            moving = self._moving[ref]
            if after.tenants != moving.before.tenants:
                if not moving.may_manage_access:
                    raise may_not_leave_tenant(guard.accessor, rows[ref])
                guard.left_their_tenant.append(moving.before)
        escaping = self._denies.escaping_row(moved)
        if escaping is not None:
            raise may_not_escape_deny(guard.accessor, rows[escaping])


def _relations_by_ref(
    context: AccessorContext, rows: Iterable[Model]
) -> dict[RowRef, ObjectRelations]:
    keys_by_config = defaultdict(list)
    for row in rows:
        keys_by_config[config_of(row)].append(ref_of(row).key)
    relations_by_ref = {}
    for config, keys in keys_by_config.items():
        for relations in context.snapshot.relations(config, keys).values():
            relations_by_ref[relations.ref] = relations
    return relations_by_ref


def check_nothing_left_behind(guard: WriteGuard) -> None:
    """Raise if something in a moved scope still lies, by another key, in the tenant that it left.

    This waits for the end of the block, so that the caller can move the contents as well.
    """
    moved_by_tenants: dict[frozenset[RowRef], list[RowRef]] = defaultdict(list)
    now = guard.context().snapshot.relations_at(before.ref for before in guard.left_their_tenant)
    for before in guard.left_their_tenant:
        if before.ref in now:
            moved_by_tenants[before.tenants - now[before.ref].scopes].append(before.ref)
    guard.left_their_tenant.clear()

    for left_tenants, moved in moved_by_tenants.items():
        moved_models = {ref.model for ref in moved}
        for config in all_model_configs():
            can_straddle = config.has_parallel_scopes and moved_models & config.enclosing_models
            if not left_tenants or not can_straddle:
                continue
            in_moved_scope = within_scopes_filter(config, moved)
            in_left_tenant = within_scopes_filter(config, left_tenants)
            if unfiltered(config.model).filter(in_moved_scope, in_left_tenant).exists():
                raise two_tenants_error()
