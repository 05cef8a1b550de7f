"""Changing any step on the path to a row's owners needs ``manage_access`` on that row.

That holds whichever table the step is in: the row's own, a related model's, or a table of links.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from django.db.models import ForeignKey, Model

from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.model_config import get_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.lists.can_any import is_allowed_on_any
from goiter_authz._engine.snapshot.request_context import context_key
from goiter_authz._guards.writes.owners import is_accessor
from goiter_authz._guards.writes.path_steps import (
    PathStep,
    owner_steps_in,
)
from goiter_authz._guards.writes.refusals import (
    cannot_judge,
    may_not_hand_out_access,
    may_not_set_owner,
)
from goiter_authz._guards.writes.rows import config_of, load_rows, load_rows_where, ref_of
from goiter_authz._guards.writes.statements import RowValues, Update, is_expression
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz._writes.impersonation import may_lead_to_real_account


class _LinkChange(NamedTuple):
    source: object  # the value that names the row which the step starts from
    new_target: object  # None if the link is removed


def active_owner_steps(guard: WriteGuard, table: type[Model]) -> list[PathStep]:
    return [step for step in owner_steps_in(table) if guard.watches_step(step)]


def check_new_links(guard: WriteGuard, table: type[Model], rows: Sequence[RowValues]) -> None:
    """For an INSERT. Nothing leads to a new row yet, so its own foreign keys change no path."""
    for step in active_owner_steps(guard, table):
        if not step.is_key_of_source:
            changes = [_LinkChange(row[step.source.attname], _target_in(step, row)) for row in rows]
            _require_manager(guard, step, changes)


def check_removed_links(guard: WriteGuard, table: type[Model], rows: Sequence[RowValues]) -> None:
    for step in active_owner_steps(guard, table):
        if not step.is_key_of_source:
            _require_manager(
                guard, step, [_LinkChange(row[step.source.attname], None) for row in rows]
            )


def check_deleted_rows(guard: WriteGuard, rows: Sequence[Model]) -> None:
    """For registered rows that may be links themselves, such as the seats of a team."""
    values_by_table: dict[type[Model], list[RowValues]] = defaultdict(list)
    for row in rows:
        for table in config_of(row).lineage:
            if owner_steps_in(table):
                values_by_table[table].append(vars(row))
    for table, values in values_by_table.items():
        stored = load_rows(table, [row[table._meta.pk.attname] for row in values])
        check_removed_links(guard, table, [vars(row) for row in stored.values()])


def check_updated_links(guard: WriteGuard, update: Update, rows: Sequence[RowValues]) -> None:
    new_values = {field.attname: value for field, value in update.new_values.items()}
    for step in active_owner_steps(guard, update.table):
        if not any(column in update.new_values for column in step.columns):
            continue
        changes = []
        for row in rows:
            if not set(step.columns).isdisjoint(update.changed_fields(row)):
                new_row = {**row, **new_values}
                new_target = _target_in(step, new_row)
                changes.append(_LinkChange(row[step.source.attname], new_target))
                changes.append(_LinkChange(new_row[step.source.attname], new_target))
        _require_manager(guard, step, changes)


def _target_in(step: PathStep, row: RowValues) -> object:
    return None if step.target is None else row[step.target.attname]


def _require_manager(guard: WriteGuard, step: PathStep, changes: Sequence[_LinkChange]) -> None:
    """Require ``manage_access`` on each row whose path to an owner runs through a changed link."""
    if any(is_expression(change.source) for change in changes):
        raise cannot_judge(
            guard.accessor, step.table, f"the database computes the {step.source.name}"
        )
    rows = load_rows_where(step.config, step.source_lookup, [change.source for change in changes])
    context = guard.context()
    prefetch_objects(context, rows, MANAGE_ACCESS)
    for row in rows:
        new_row = guard.new_rows.get(ref_of(row))
        if new_row is None:
            is_allowed = evaluate(context, MANAGE_ACCESS, row).allowed
        elif new_row.awaited_links is not None:
            new_row.awaited_links.names_another_owner |= _names_another_owner(
                context, step, changes
            )
            is_allowed = True  # until its scopes are known
        else:
            may_manage = new_row.may_manage_access and new_row.made_in_context == context_key()
            is_allowed = may_manage or not _names_another_owner(context, step, changes)
        if not is_allowed:
            raise may_not_set_owner(guard.accessor, row)
    if changes and not step.is_first:
        _require_manager_of_sources(guard, step, changes, has_owned_rows=bool(rows))
    _require_no_real_account(guard, step, changes, rows)


def _require_no_real_account(
    guard: WriteGuard, step: PathStep, changes: Sequence[_LinkChange], rows: Sequence[Model]
) -> None:
    """Nobody makes their real account an owner while they impersonate somebody."""
    if "__" in step.path and rows and all(ref_of(row) in guard.new_rows for row in rows):
        return  # a creator chooses a new row's team or project
    for change in changes:
        if may_lead_to_real_account(step.target, change.new_target):
            raise may_not_hand_out_access(guard.accessor, step.config.model)


def _names_another_owner(
    context: AccessorContext, step: PathStep, changes: Sequence[_LinkChange]
) -> bool:
    """A creator chooses a new row's team or project freely, but not its very owner."""
    if "__" in step.path or step.target is None:
        return False
    targets = [change.new_target for change in changes if change.new_target is not None]
    return any(not is_accessor(context, step.target, target) for target in targets)


def _require_manager_of_sources(
    guard: WriteGuard, step: PathStep, changes: Sequence[_LinkChange], *, has_owned_rows: bool
) -> None:
    """A team's new lead also owns the reports that the team has yet to get."""
    if not guard.watches_everything and not guard.is_named(step.table):
        return
    context = guard.context()
    source_field = step.source
    if isinstance(source_field, ForeignKey) and not step.is_key_of_source:
        source_field = source_field.target_field
    source_config = get_model_config(source_field.model)
    if source_config is None:
        # No rule names such a row. The rows that it owns stand for it or, failing those, any.
        owned_model = step.config.model
        if not has_owned_rows and not is_allowed_on_any(context, MANAGE_ACCESS, owned_model, None):
            raise may_not_set_owner(guard.accessor, owned_model)
        return

    rows = load_rows_where(source_config, source_field.name, [change.source for change in changes])
    prefetch_objects(context, rows, MANAGE_ACCESS)
    for row in rows:
        if ref_of(row) not in guard.new_rows and not evaluate(context, MANAGE_ACCESS, row).allowed:
            raise may_not_set_owner(guard.accessor, step.config.model)
