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
from goiter_authz._engine.checks.evaluate import evaluate, is_allowed_in_parents
from goiter_authz._engine.checks.prefetch import prefetch_objects, prefetch_placements
from goiter_authz._engine.lists.scope_filters import within_scopes_filter
from goiter_authz._engine.snapshot.object_relations import (
    ObjectRelations,
    enclosing_scopes,
    ref_of_node,
)
from goiter_authz._guards.writes.deny_escapes import DeniesBeforeMove
from goiter_authz._guards.writes.path_steps import PathStep, scope_steps_in
from goiter_authz._guards.writes.refusals import (
    may_not_add,
    may_not_change_seat_roles,
    may_not_escape_deny,
    may_not_leave_tenant,
    may_not_move,
)
from goiter_authz._guards.writes.rows import config_of, load_rows, load_rows_where, ref_of
from goiter_authz._guards.writes.seat_roles import SeatRolesBefore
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
    parents = require_sound_keys(context, config, obj, group_scope)
    require_inside_request_scope(context, request, config, parents)


def require_sound_keys(
    context: AccessorContext,
    config: ModelConfig,
    obj: Model,
    group_scope: ObjectRelations | None = None,
) -> list[ObjectRelations]:
    """Return the scopes that a row's own keys lead to. They must exist, and be in one tenant."""
    (key_parents,) = context.snapshot.placements(config, [obj])
    if None in key_parents:
        raise may_not_add(context.accessor, obj)  # a key leads to no row
    parents = [parent for parent in (*key_parents, group_scope) if parent is not None]
    _require_one_tenant(parents)
    return parents


def require_inside_request_scope(
    context: AccessorContext,
    request: HttpRequest | None,
    config: ModelConfig,
    parents: Sequence[ObjectRelations],
) -> None:
    request_scope = context.snapshot.relations_of(request_scope_for(request, config.model))
    if request_scope is not None and request_scope.ref.model in config.enclosing_models:
        is_inside = any(request_scope.ref in parent.scopes for parent in parents)
        if not is_inside:
            raise InvalidPlacement(_("This lies outside the scope of the request."), code="outside")


def _require_one_tenant(parents: Iterable[ObjectRelations]) -> None:
    """Keys may put a row in one tenant, and in one shared row of that tenant. Only links share."""
    tenants: set[RowRef] = set()
    shared_rows: set[RowRef] = set()
    sharing_tenants: set[RowRef] = set()
    for parent in parents:
        if parent.config.can_be_shared:
            shared_rows.update(parent.home.outermost)
            sharing_tenants.update(parent.outermost)
        else:
            tenants.update(parent.outermost)
    if len(tenants) > 1 or len(shared_rows) > 1:
        raise two_tenants_error()
    if shared_rows and not tenants <= sharing_tenants:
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
    changed_links: tuple[str, ...] = ()
    changed_generic_key: bool = False


class Move:
    """The rows that a statement moves. Make it before the statement, and ``check()`` it after.

    Only the database knows where ``bulk_update()`` or an expression puts a row, so the destination
    is read back. A refusal undoes the statement.
    """

    def __init__(self, guard: WriteGuard) -> None:
        self._guard = guard
        self._moving: dict[RowRef, _MovingRow] = {}
        self._denies: DeniesBeforeMove | None = None
        self._seat_roles: SeatRolesBefore | None = None

    @classmethod
    def by_update(cls, guard: WriteGuard, update: Update, rows: Sequence[RowValues]) -> "Move":
        """The move that new values for keys make. ``scope_links`` sees to tables of links."""
        move = cls(guard)
        for step in active_scope_steps(guard, update.table):
            columns = set(step.columns)
            if not step.is_key_of_source or columns.isdisjoint(update.new_values):
                continue
            changed = [row for row in rows if not columns.isdisjoint(update.changed_fields(row))]
            sources = [row[step.source.attname] for row in changed]
            move.note(step, load_rows_where(step.config, step.source_lookup, sources))
        move.read_access_before()
        return move

    def is_moving_all(self, refs: Iterable[RowRef]) -> bool:
        return all(ref in self._moving for ref in refs)

    def read_access_before(self) -> None:
        """Call it once all the rows are noted, and before any has moved."""
        if self._moving and self._denies is None:
            moving = [row.before for row in self._moving.values()]
            self._denies = DeniesBeforeMove(self._guard.context(), moving)
            self._seat_roles = SeatRolesBefore(self._guard.context(), self._moving)

    def note(self, step: PathStep, rows: list[Model]) -> None:
        """Add rows that are about to move by one step. A row that is known keeps its origin."""
        context = self._guard.context()
        prefetch_objects(context, rows, MANAGE_ACCESS)
        relations = _relations_by_ref(context, rows)
        for row in rows:
            # A new row could have been added anywhere, unless older rows may have been put in it.
            is_new = ref_of(row) in self._guard.new_rows and ref_of(row).model not in scope_models()
            may_manage = is_new or evaluate(context, MANAGE_ACCESS, row).allowed
            moving = self._moving.setdefault(
                ref_of(row), _MovingRow(relations[ref_of(row)], may_manage)
            )
            if not step.is_key_of_source:
                moving.changed_links += (step.path,)
            elif step.generic_id is not None:
                moving.needs_add = moving.changed_generic_key = True
                moving.changed_keys += tuple(column.name for column in step.columns)
            # What lies in a registered row goes along with it, and needs no "add" of its own.
            elif step.is_first or not is_registered(step.table):
                moving.needs_add = True
                moving.changed_keys += (step.path.partition("__")[0],)

    def check(self) -> None:
        if not self._moving:
            return
        context = self._guard.context()
        rows = self._read_back(context)
        relations = _relations_by_ref(context, rows.values())
        prefetch_parents(context, [r for r in relations.values() if r.config.has_scope_links])
        moved = {}
        for ref, after in relations.items():
            if self._moving[ref].changed_generic_key:
                # No constraint stops a key that leads nowhere today, and into a new row tomorrow.
                require_sound_keys(context, after.config, rows[ref])
            if set(after.parents) != set(self._moving[ref].before.parents):
                self._check_destination(context, rows[ref], after)
                self._note_new_scopes(after)
                moved[ref] = after
        self._check_tenants_and_denies(rows, moved)
        assert self._seat_roles is not None
        overreaching = self._seat_roles.overreaching_row()
        if overreaching is not None:
            raise may_not_change_seat_roles(self._guard.accessor, overreaching.model)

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
        (placements,) = context.snapshot.placements(after.config, [row])
        key_parents = [parent for parent in placements if parent is not None]
        if moving.needs_add and None in placements:
            raise may_not_move(context.accessor, row)
        for destination in self._destinations(context, after, key_parents):
            self._require_add(context, row, after, destination)
        _require_one_tenant(key_parents)
        changes_tenants = after.tenants != moving.before.tenants
        if changes_tenants and len(after.tenants) > 1 and not after.config.can_be_shared:
            raise two_tenants_error()

    def _destinations(
        self, context: AccessorContext, after: ObjectRelations, key_parents: list[ObjectRelations]
    ) -> list[list[ObjectRelations]]:
        """Where the move needs ``add``. Each is the scopes of a new row, and none means ROOT.

        The links that a row keeps are not among them, since they may be another tenant's.
        """
        moving = self._moving[after.ref]
        destinations = []
        stays_linked = after.config.has_scope_links and bool(after.parents)
        if moving.needs_add and (key_parents or not stays_linked):
            destinations.append(key_parents)
        if moving.changed_links:
            gained = [node for node in after.parents if node not in moving.before.parents]
            scopes = context.snapshot.relations_at(map(ref_of_node, gained))
            destinations += [[scope] for scope in scopes.values()]
            if not after.parents:
                destinations.append([])
        return destinations

    def _require_add(
        self,
        context: AccessorContext,
        row: Model,
        after: ObjectRelations,
        parents: list[ObjectRelations],
    ) -> None:
        config = after.config
        moving = self._moving[after.ref]
        changed = (*moving.changed_keys, *moving.changed_links)
        # The far end of a many-to-many field is no field of the row, so then all are needed.
        own_fields = changed
        if not config.field_names.keys() >= set(changed):
            own_fields = tuple(config.field_names.values())
        declared = self._guard.declared_fields(config, row)
        fields = self._guard.fields_to_check(declared, own_fields) or own_fields
        is_allowed = is_allowed_in_parents(context, ADD, config, row, parents, fields) or any(
            is_allowed_in_parents(context, action, config, row, parents, ())
            for action in self._guard.stand_in_actions(config)
        )
        if not is_allowed:
            raise may_not_move(context.accessor, row)

    def _note_new_scopes(self, after: ObjectRelations) -> None:
        """Moving a new scope from now on would take this row along."""
        new_rows = self._guard.new_rows
        if after.ref in new_rows and not new_rows[after.ref].holds_older_rows:
            return
        for scope in after.scopes & new_rows.keys():
            new_rows[scope].holds_older_rows = True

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
        assert self._denies is not None
        escaping = self._denies.escaping_row(moved)
        if escaping is not None:
            raise may_not_escape_deny(guard.accessor, rows[escaping])


def prefetch_parents(context: AccessorContext, rows: Iterable[ObjectRelations]) -> None:
    """Read the scopes that some rows lie in directly, for all of them at once."""
    context.snapshot.relations_at(ref_of_node(node) for row in rows for node in row.parents)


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
            straddling = unfiltered(config.model).filter(in_moved_scope, in_left_tenant)
            if config.can_be_shared:
                shared = _rows_shared_between(config, moved, left_tenants)
                straddling = straddling.exclude(within_scopes_filter(config, shared))
            if straddling.exists():
                raise two_tenants_error()


def _rows_shared_between(
    config: ModelConfig, moved: list[RowRef], left_tenants: frozenset[RowRef]
) -> list[RowRef]:
    """The rows in a model's chain of scopes that lie on both sides, and may, as they have links."""
    shared = []
    for outer in config.scope_chain:
        if outer.has_scope_links:
            rows = unfiltered(outer.model).filter(
                within_scopes_filter(outer, moved), within_scopes_filter(outer, left_tenants)
            )
            shared += [outer.ref(row) for row in rows.only("pk")]
    return shared
