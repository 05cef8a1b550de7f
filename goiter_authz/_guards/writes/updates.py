"""Judges an UPDATE: ``change`` on each row, and whatever the new values do to owners and scopes."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta

from django.db.models import Model
from django.db.models.functions import Now

from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._guards.type_aliases import ModelField
from goiter_authz._guards.writes import owner_paths, owner_strangers, privileges
from goiter_authz._guards.writes.cascades import is_on_delete
from goiter_authz._guards.writes.changes import (
    RowChange,
    require_change,
    require_change_of_links,
    watched_many_to_many,
)
from goiter_authz._guards.writes.interception import Execution
from goiter_authz._guards.writes.moves import Move
from goiter_authz._guards.writes.path_steps import linked_by_value
from goiter_authz._guards.writes.refusals import cannot_judge, may_not_change_key
from goiter_authz._guards.writes.rows import is_set_by_django, is_tree_number, load_rows
from goiter_authz._guards.writes.statements import RowValues, Update, is_expression
from goiter_authz._guards.writes.write_guard import WriteGuard

_JUST_NOW = timedelta(minutes=5)


def run_update(guard: WriteGuard, update: Update, execute: Execution) -> None:
    if all(is_tree_number(field) for field in update.new_values) or is_on_delete(guard, update):
        execute()
        return

    foreign_keys = [field for field in update.table._meta.local_fields if field.is_relation]
    rows = update.matching_rows(foreign_keys)
    _check_keys(guard, update, rows)
    _check_what_the_rows_give(guard, update, rows)
    if guard.watches_rows_in(update.table):
        _require_change_of_rows(guard, update, rows)
    if watched_many_to_many(guard, update.table):
        require_change_of_links(guard, update.table, [*rows, *_links_after(guard, update, rows)])
    owner_paths.check_updated_links(guard, update, rows)
    move = Move.by_update(guard, update, rows)

    execute()

    if execute.row_count > len(rows):
        reason = "another transaction changed which rows it matches"
        raise cannot_judge(guard.accessor, update.table, reason)
    move.check()
    owner_strangers.check_update(guard, update, rows)


def _rows_changing(update: Update, rows: Sequence[RowValues], field: ModelField) -> list[RowValues]:
    if field not in update.new_values:
        return []
    return [row for row in rows if field in update.changed_fields(row)]


def _check_keys(guard: WriteGuard, update: Update, rows: Sequence[RowValues]) -> None:
    """Rules name a row by its primary key, and other rows may name it by a ``to_field``."""
    table = update.table
    if _rows_changing(update, rows, table._meta.pk):
        reason = "it changes a primary key, and rules would go on naming the old one"
        raise cannot_judge(guard.accessor, table, reason)

    for field in linked_by_value(table):
        keys = [row[table._meta.pk.attname] for row in _rows_changing(update, rows, field)]
        if not keys or not guard.watches_rows_in(table):
            continue
        context = guard.context()
        renamed_rows = list(load_rows(table, keys).values())
        prefetch_objects(context, renamed_rows, MANAGE_ACCESS)
        for row in renamed_rows:
            if not evaluate(context, MANAGE_ACCESS, row).allowed:
                raise may_not_change_key(guard.accessor, row)


def _check_what_the_rows_give(guard: WriteGuard, update: Update, rows: Sequence[RowValues]) -> None:
    is_access_table = privileges.is_watched_access_table(guard, update.table)
    if is_access_table and any(update.changed_fields(row) for row in rows):
        privileges.require_root_manager(guard, update.table)
    if privileges.holds_superuser_flag(guard, update.table):
        key_name = update.table._meta.pk.attname
        for field in update.new_values:
            user_keys = [row[key_name] for row in _rows_changing(update, rows, field)]
            if user_keys:
                privileges.check_changed_user_field(guard, field.name, user_keys)


def _require_change_of_rows(guard: WriteGuard, update: Update, rows: Sequence[RowValues]) -> None:
    key_name = update.table._meta.pk.attname
    instances: dict[object, Model] = load_rows(update.table, [row[key_name] for row in rows])
    is_plain_save = update.sets_every_column
    sets_members = set(update.new_values) <= guard.keys_set_by_lists
    changes = []
    for row in rows:
        if row[key_name] not in instances:
            continue  # a row of an unregistered parent model, with no registered child
        if sets_members and not update.changed_fields(row):
            continue
        # A field that is named counts even if its value stays. Otherwise a write would succeed
        # just when it had guessed a hidden value.
        fields = update.changed_fields(row) if is_plain_save else list(update.new_values)
        names = [field.name for field in fields if not _is_automatic(update, field)]
        changes.append(RowChange(instances[row[key_name]], names))
    require_change(guard, changes)


def _is_automatic(update: Update, field: ModelField) -> bool:
    """``update()`` can put any time in an ``auto_now`` field. Only the present one is free."""
    if not getattr(field, "auto_now", False):
        return is_set_by_django(field)
    value = update.new_values[field]
    if isinstance(value, datetime):
        return abs(datetime.now(value.tzinfo) - value) < _JUST_NOW
    if isinstance(value, date):
        return value == date.today()
    return isinstance(value, time | Now)


def _links_after(guard: WriteGuard, update: Update, rows: Sequence[RowValues]) -> list[RowValues]:
    new_keys = {}
    for field, value in update.new_values.items():
        if field.is_relation:
            if is_expression(value):
                reason = f"the database computes the new {field.name}"
                raise cannot_judge(guard.accessor, update.table, reason)
            new_keys[field.attname] = value
    return [{**row, **new_keys} for row in rows]
