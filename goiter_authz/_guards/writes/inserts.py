"""Judges an INSERT: ``add`` where each row will lie, and who will own it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from django.db.models import Model

from goiter_authz._core.actions import ADD, MANAGE_ACCESS
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.keys import RowRef, to_key
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate, is_allowed_as_new
from goiter_authz._engine.checks.prefetch import prefetch_placements
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._guards.writes import (
    linked_rows,
    moves,
    owner_paths,
    owner_strangers,
    owners,
    privileges,
)
from goiter_authz._guards.writes.changes import require_change_of_links, watched_many_to_many
from goiter_authz._guards.writes.generic_orphans import check_adopted_rows
from goiter_authz._guards.writes.interception import Execution
from goiter_authz._guards.writes.refusals import (
    cannot_judge,
    may_not_add,
    may_not_extend,
    may_not_hand_out_access,
    may_not_set_owner,
)
from goiter_authz._guards.writes.rows import is_set_by_django, load_rows, ref_of
from goiter_authz._guards.writes.statements import Insert, is_same_value
from goiter_authz._guards.writes.write_guard import AwaitedLinks, NewRow, WriteGuard
from goiter_authz.models import Group
from goiter_authz.models._references import fetch_row


def run_insert(guard: WriteGuard, insert: Insert, execute: Execution) -> None:
    if insert.may_overwrite:
        reason = "update_conflicts may overwrite rows that nobody has looked at"
        raise cannot_judge(guard.accessor, insert.table, reason)
    _check_what_the_rows_give(guard, insert)

    new_rows = []
    if guard.watches_rows_in(insert.table):
        extended_refs = _check_extended_rows(guard, insert)
        new_rows = _check_new_rows(guard, insert.objects)
        check_adopted_rows(guard, insert.table, insert.objects)
        if extended_refs:
            for new_row in new_rows:
                if new_row.awaited_links is not None:  # no links will be waited for
                    _require_add_without_links(guard, new_row)
            new_rows = []  # the accessor did not make them, and gets no creator's rights
    if owner_paths.active_owner_steps(guard, insert.table) or watched_many_to_many(
        guard, insert.table
    ):
        links = insert.new_rows()
        require_change_of_links(guard, insert.table, links)
        owner_paths.check_new_links(guard, insert.table, links)
    owner_strangers.check_insert(guard, insert)

    execute()

    # A multi-table child is complete once its own table, the last, has its row.
    complete_rows = [row for row in new_rows if row.config.model is insert.table]
    if complete_rows:
        _record_new_rows(guard, insert, execute, complete_rows)


def check_returned_as_new(guard: WriteGuard, objects: Iterable[object]) -> None:
    """Require ``add`` for rows that a serializer says it created, but did not insert.

    They may be old rows from ``get_or_create()``, or come from raw SQL. They gain no owner.
    """
    context = guard.context()
    for obj in objects:
        if not isinstance(obj, Model) or guard.was_inserted(obj):
            continue
        config = get_model_config(obj.__class__)
        if config is None or not guard.watches_rows_in(config.model):
            continue
        if obj.pk is None:
            raise may_not_add(guard.accessor, obj)
        ref = config.ref(obj)
        if ref not in guard.new_rows and ref not in guard.authorized_changes:
            _require_add(guard, context, config, obj, None)
        guard.has_seen_rows = True


def forget_reused_keys(guard: WriteGuard, insert: Insert, execute: Execution) -> None:
    """A trusted row may take the key of one that the accessor made, and that was rolled back."""
    for key in _keys_of_inserted_rows(insert, execute) or ():
        guard.new_rows.pop(RowRef(insert.table, to_key(insert.table, key)), None)


def _check_what_the_rows_give(guard: WriteGuard, insert: Insert) -> None:
    if privileges.is_watched_access_table(guard, insert.table):
        privileges.require_root_manager(guard, insert.table)
    if not privileges.holds_superuser_flag(guard, insert.table):
        return
    if any(getattr(obj, privileges.SUPERUSER_FLAG) for obj in insert.objects):
        privileges.require_superuser(guard)


def _check_extended_rows(guard: WriteGuard, insert: Insert) -> list[RowRef]:
    """Return the stored rows that the statement turns into multi-table children.

    A child can have owners and scopes that its parent lacks, so that needs ``manage_access``.
    """
    config = get_model_config(insert.table)
    if config is None or config.base_model is insert.table:
        return []
    keys = [obj.pk for obj in insert.objects if not guard.was_inserted(obj)]
    context = guard.context()
    extended_refs = []
    for row in load_rows(config.base_model, keys).values():
        if ref_of(row) in guard.new_rows:
            continue
        if not evaluate(context, MANAGE_ACCESS, row).allowed:
            raise may_not_extend(guard.accessor, row)
        extended_refs.append(ref_of(row))
    return extended_refs


def _check_new_rows(guard: WriteGuard, objects: Sequence[Model]) -> list[NewRow]:
    objects_by_config: dict[ModelConfig, list[Model]] = defaultdict(list)
    for obj in objects:
        config = get_model_config(obj.__class__)
        if config is not None:
            objects_by_config[config].append(obj)

    context = guard.context()
    new_rows = []
    for config, instances in objects_by_config.items():
        for obj in instances:
            owners.set_default_owner(context, config, obj)
        prefetch_placements(context, config, instances)
        group_scope = moves.group_scope_for_new_row(context, guard.request, config)
        for obj in instances:
            if linked_rows.gets_links_later(config):
                new_rows.append(_await_links(guard, context, config, obj, group_scope))
            else:
                new_rows.append(_check_new_row(guard, context, config, obj, group_scope))
            if owners.names_real_account(config, obj):
                raise may_not_hand_out_access(guard.accessor, config.model)
    guard.has_seen_rows |= bool(new_rows)
    return new_rows


def _check_new_row(
    guard: WriteGuard,
    context: AccessorContext,
    config: ModelConfig,
    obj: Model,
    group_scope: ObjectRelations | None,
) -> NewRow:
    _require_add(guard, context, config, obj, group_scope)
    may_manage = is_allowed_as_new(context, MANAGE_ACCESS, config, obj, group_scope, ())
    if not may_manage and owners.names_another_owner(context, config, obj):
        raise may_not_set_owner(guard.accessor, obj)
    return NewRow(config, obj, may_manage, group_scope)


def _await_links(
    guard: WriteGuard,
    context: AccessorContext,
    config: ModelConfig,
    obj: Model,
    group_scope: ObjectRelations | None,
) -> NewRow:
    linked_rows.check_before_links(guard, context, config, obj)
    fields = _fields_set(guard, context, config, obj)
    awaited = AwaitedLinks(
        field_sets={fields if fields is ANY_FIELD else tuple(fields)},
        stand_in_actions=guard.stand_in_actions(config),
        names_another_owner=owners.names_another_owner(context, config, obj),
    )
    return NewRow(config, obj, False, group_scope, awaited_links=awaited)


def _require_add_without_links(guard: WriteGuard, new_row: NewRow) -> None:
    _check_new_row(guard, guard.context(), new_row.config, new_row.obj, new_row.group_scope)


def _fields_set(
    guard: WriteGuard, context: AccessorContext, config: ModelConfig, obj: Model
) -> FieldNames:
    fields = guard.declared_fields(config, obj)
    if guard.watches_everything:
        return guard.fields_to_check(fields, _filled_in_fields(context, config, obj))
    return fields


def _require_add(
    guard: WriteGuard,
    context: AccessorContext,
    config: ModelConfig,
    obj: Model,
    group_scope: ObjectRelations | None,
) -> None:
    fields = _fields_set(guard, context, config, obj)
    is_allowed = is_allowed_as_new(context, ADD, config, obj, group_scope, fields) or any(
        is_allowed_as_new(context, action, config, obj, group_scope, ())
        for action in guard.stand_in_actions(config)
    )
    if not is_allowed:
        raise may_not_add(guard.accessor, obj)
    moves.check_placement_of_new_row(context, guard.request, config, obj, group_scope)


def _filled_in_fields(context: AccessorContext, config: ModelConfig, obj: Model) -> FieldNames:
    """The fields that differ from their defaults, but for those that nobody had to choose."""
    owner_field = owners.default_owner_field(context, config)
    names = []
    for field in config.model._meta.concrete_fields:
        if field is owner_field or is_set_by_django(field) or getattr(field, "auto_now_add", False):
            continue
        if field.primary_key and (field.auto_created or field.has_default()):
            continue
        value = getattr(obj, field.attname)
        default = field.get_default()
        if value != default and not is_same_value(field, default, value):
            names.append(field.name)
    return tuple(names) or ANY_FIELD


def _record_new_rows(
    guard: WriteGuard, insert: Insert, execute: Execution, new_rows: list[NewRow]
) -> None:
    """Remember the rows, and put those of a ``ViaGroup`` model in the current scope's group."""
    config = new_rows[0].config
    group_scope = new_rows[0].group_scope
    keys = _keys_of_inserted_rows(insert, execute)
    if keys is None:
        if new_rows[0].awaited_links is not None:
            reason = "the new rows get their scopes from links, and their keys are not known"
            raise cannot_judge(guard.accessor, insert.table, reason)
        owner_field = owners.default_owner_field(guard.context(), config)
        if group_scope is not None or (owner_field is not None and owner_field.many_to_many):
            reason = "the new rows need an owner or a group, and their keys are not known"
            raise cannot_judge(guard.accessor, insert.table, reason)
        return

    stand_ins = []
    for key, new_row in zip(keys, new_rows, strict=True):
        guard.new_rows[RowRef(config.base_model, to_key(config.model, key))] = new_row
        # Django has not given the instances their keys yet.
        stand_ins.append(config.model(pk=key))
    if group_scope is not None:
        Group.objects.of(fetch_row(group_scope.ref)).add(*stand_ins)


def _keys_of_inserted_rows(insert: Insert, execute: Execution) -> list[object] | None:
    if insert.may_skip_rows:
        return None  # a key may be that of somebody else's row
    returned_keys = execute.returned_values(insert.table._meta.pk.attname)
    if returned_keys is not None:
        return returned_keys
    keys = [obj.pk for obj in insert.objects]
    return None if None in keys else keys
