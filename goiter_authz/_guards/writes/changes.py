"""Requires ``change`` on the stored rows that a statement writes to."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from django.db.models import Model

from goiter_authz._core.actions import ADD, CHANGE
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.model_config import ModelConfig, all_model_configs
from goiter_authz._core.registry import concrete_model, is_registered, registry_cache
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate, is_allowed_as_new
from goiter_authz._engine.checks.permitted_fields import allowed_fields
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.snapshot.request_context import context_key
from goiter_authz._guards.writes.path_steps import AnyManyToMany, through_columns
from goiter_authz._guards.writes.refusals import may_not_change
from goiter_authz._guards.writes.rows import config_of, load_rows_where, ref_of
from goiter_authz._guards.writes.statements import RowValues
from goiter_authz._guards.writes.write_guard import ChangeRights, WriteGuard


class RowChange(NamedTuple):
    row: Model
    field_names: Collection[str]  # those that the statement writes


def require_change(guard: WriteGuard, changes: Sequence[RowChange]) -> None:
    """Raise unless the accessor may make each of the changes. Call it before they are made."""
    guard.has_seen_rows |= bool(changes)
    guard.changed_rows.update(ref_of(change.row) for change in changes)
    changes = [change for change in changes if not _is_authorized(guard, change)]
    context = guard.context()
    prefetch_objects(context, [change.row for change in changes])
    instance_fields = guard.declared_fields_by_ref()
    for change in changes:
        row = change.row
        if ref_of(row) in guard.authorized_changes:
            fields: FieldNames = _fields_from_unchecked_input(guard, change)
        else:
            declared = instance_fields.get(ref_of(row), guard.declared_fields(config_of(row), row))
            fields = guard.fields_to_check(declared, tuple(change.field_names) or ANY_FIELD)
        if not _may_change(guard, context, row, fields):
            raise may_not_change(guard.accessor, row)


def _is_authorized(guard: WriteGuard, change: RowChange) -> bool:
    """Has the caller checked this row, and all the input that could be behind the change?"""
    if ref_of(change.row) not in guard.authorized_changes:
        return False
    return not _fields_from_unchecked_input(guard, change)


def _fields_from_unchecked_input(guard: WriteGuard, change: RowChange) -> tuple[str, ...]:
    unchecked = guard.unchecked_input.get(ref_of(change.row), ANY_FIELD)
    if unchecked is ANY_FIELD:
        return ()
    if not unchecked:
        return tuple(change.field_names)  # it could set any field
    field_names = config_of(change.row).field_names
    names = {field_names.get(name, name) for name in unchecked}
    return tuple(name for name in change.field_names if name in names)


def _may_change(
    guard: WriteGuard, context: AccessorContext, row: Model, fields: FieldNames
) -> bool:
    config = config_of(row)
    new_row = guard.new_rows.get(ref_of(row))
    if new_row is not None:
        # Finishing a new row is part of adding it. An adapter has had its fields judged already.
        if not guard.watches_everything:
            return True
        if new_row.awaited_links is not None:
            new_row.awaited_links.field_sets.add(fields if fields is ANY_FIELD else tuple(fields))
            return True
        if is_allowed_as_new(context, ADD, config, row, new_row.group_scope, fields):
            return True
    if _covers(_change_rights(guard, context, row), config, fields):
        return True
    return holds_stand_in_action(guard, context, row)


def holds_stand_in_action(guard: WriteGuard, context: AccessorContext, row: Model) -> bool:
    """Is the request a custom action that is allowed on this stored row?"""
    actions = guard.stand_in_actions(config_of(row))
    return any(evaluate(context, action, row).allowed for action in actions)


def _change_rights(guard: WriteGuard, context: AccessorContext, row: Model) -> ChangeRights:
    """One save can be several statements, and the first may end a condition that allowed it."""
    key = (ref_of(row), context_key())
    if key not in guard.change_rights:
        if evaluate(context, CHANGE, row).allowed:
            guard.change_rights[key] = ChangeRights(all_fields=True)
        else:
            fields = allowed_fields(context, CHANGE, row)
            if not fields:
                return ChangeRights(all_fields=False)  # nothing to remember
            guard.change_rights[key] = ChangeRights(all_fields=False, fields=fields)
    return guard.change_rights[key]


def _covers(rights: ChangeRights, config: ModelConfig, fields: FieldNames) -> bool:
    if rights.all_fields:
        return True
    if fields is ANY_FIELD:
        return bool(rights.fields)
    names = {config.field_names.get(name, name) for name in fields}
    return bool(names) and names <= rights.fields  # no names means all fields


# Many-to-many fields


@registry_cache
def _fields_stored_in(table: type[Model]) -> tuple[tuple[ModelConfig, AnyManyToMany], ...]:
    """The many-to-many fields of registered models whose links are the rows of this table."""
    if is_registered(table):
        return ()  # its rows are judged in their own right
    fields: dict[object, tuple[ModelConfig, AnyManyToMany]] = {}
    for config in sorted(all_model_configs(), key=lambda config: len(config.lineage)):
        for field in config.model._meta.many_to_many:
            through = field.remote_field.through
            if through is not None and concrete_model(through) is table:
                fields.setdefault((config.base_model, field), (config, field))
    return tuple(fields.values())


def watched_many_to_many(
    guard: WriteGuard, table: type[Model]
) -> list[tuple[ModelConfig, AnyManyToMany]]:
    """A table that Django made is part of its model. The host's own is a model like any other."""
    if guard.watches_everything or guard.is_named(table):
        return list(_fields_stored_in(table))
    if not table._meta.auto_created:
        return []
    return [pair for pair in _fields_stored_in(table) if guard.watches_rows_in(pair[0].model)]


def require_change_of_links(
    guard: WriteGuard, table: type[Model], links: Iterable[RowValues]
) -> None:
    """Adding or removing a link changes the field, on the row of the model that declares it."""
    links = list(links)
    for config, field in watched_many_to_many(guard, table):
        declaring_end, _other_end = through_columns(field)
        keys = [link[declaring_end.attname] for link in links]
        rows = load_rows_where(config, declaring_end.target_field.name, keys)
        require_change(guard, [RowChange(row, [field.name]) for row in rows])
