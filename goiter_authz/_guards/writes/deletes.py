"""Judges a delete: ``delete`` on the rows that it names, and no deny on those that go with them.

A DELETE statement does not say whether it is a cascade, and by then the rules on earlier rows are
gone. But Django sends ``pre_delete`` for every registered row before it runs any statement. So the
rows are gathered from those signals, and judged together before the first statement.
"""

from collections.abc import Collection, Sequence

from django.db import connections
from django.db.models import Model, QuerySet
from django.db.transaction import Atomic

from goiter_authz._core.actions import DELETE
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import get_model_config, key_or_none
from goiter_authz._core.registry import concrete_model, is_registered
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._guards.writes import owner_paths, privileges
from goiter_authz._guards.writes.cascades import cascade_sources, is_doomed, link_cascades
from goiter_authz._guards.writes.changes import holds_stand_in_action, require_change_of_links
from goiter_authz._guards.writes.deny_escapes import (
    DeniesBeforeDelete,
    denies_on_stored_rows,
    unmanaged_denies,
)
from goiter_authz._guards.writes.interception import Execution
from goiter_authz._guards.writes.refusals import (
    cannot_judge,
    may_not_change_seat_roles,
    may_not_delete,
    may_not_escape_deny,
)
from goiter_authz._guards.writes.rows import config_of, configs_stored_in, ref_of
from goiter_authz._guards.writes.seat_roles import SeatRolesBefore
from goiter_authz._guards.writes.statements import Delete
from goiter_authz._guards.writes.write_guard import PendingDelete, WriteGuard
from goiter_authz.models._base import PolicyRow
from goiter_authz.models._references import policy_database


def note_doomed_row(guard: WriteGuard, row: Model, origin: object) -> None:
    """Call it on ``pre_delete`` of a registered row."""
    _forget_abandoned_deletes(guard)
    new_delete = PendingDelete(origin, _open_transactions()[-1])
    pending = guard.pending_deletes.setdefault(id(origin), new_delete)
    pending.unjudged_rows.append(row)
    pending.awaited_signals += 1


def note_deleted_row(guard: WriteGuard, row: Model, origin: object) -> None:
    """Call it on ``post_delete``, once the row's rules and groups have been removed."""
    pending = guard.pending_deletes.get(id(origin))
    if pending is None:
        return
    pending.awaited_signals -= 1
    if pending.awaited_signals > 0:
        return
    del guard.pending_deletes[id(origin)]
    for deleted_row, sources in pending.presumed_cascades:
        if sources.isdisjoint(pending.judged_refs):
            raise may_not_delete(guard.accessor, deleted_row)
    if any(denies.was_escaped(guard.context()) for denies in pending.denies_before):
        raise may_not_escape_deny(guard.accessor, row)
    for seat_roles in pending.seat_roles_before:
        overreaching = seat_roles.overreaching_row()
        if overreaching is not None:
            raise may_not_change_seat_roles(guard.accessor, overreaching.model)


def judge_doomed_rows(guard: WriteGuard) -> None:
    """Call it before each statement, on whatever table."""
    _forget_abandoned_deletes(guard)
    for pending in list(guard.pending_deletes.values()):
        announced_rows, pending.unjudged_rows = pending.unjudged_rows, []
        if not announced_rows:
            continue
        rows = _most_specific(announced_rows)
        if _is_watched(guard, pending.origin, rows):
            guard.has_seen_rows = True
            _check_doomed_rows(guard, pending, rows)
            _check_rows_that_stay(guard, announced_rows)
            pending.denies_before.append(DeniesBeforeDelete(guard.context(), set(rows)))
            seat_roles = SeatRolesBefore(guard.context(), rows, are_doomed=True)
            pending.seat_roles_before.append(seat_roles)
        pending.judged_refs.update(rows)


def _open_transactions() -> list[Atomic]:
    blocks: list[Atomic] = vars(connections[policy_database()])["atomic_blocks"]
    return blocks


def _forget_abandoned_deletes(guard: WriteGuard) -> None:
    """A receiver can stop a delete by raising, and the caller can catch that and go on."""
    for key, pending in list(guard.pending_deletes.items()):
        if pending.transaction not in _open_transactions():
            del guard.pending_deletes[key]


def _most_specific(rows: Sequence[Model]) -> dict[RowRef, Model]:
    """A multi-table row is announced once for each of its tables."""
    return {ref_of(row): row for row in sorted(rows, key=lambda row: len(config_of(row).lineage))}


def _model_of_origin(origin: object) -> type[Model] | None:
    if isinstance(origin, QuerySet):
        return concrete_model(origin.model)
    if isinstance(origin, Model):
        return concrete_model(origin.__class__)
    return None


def _is_watched(guard: WriteGuard, origin: object, rows: dict[RowRef, Model]) -> bool:
    origin_model = _model_of_origin(origin)
    if origin_model is not None and guard.is_named(origin_model):
        return True
    return any(guard.watches_rows_in(model) for model in {ref.model for ref in rows})


def _check_doomed_rows(
    guard: WriteGuard, pending: PendingDelete, rows: dict[RowRef, Model]
) -> None:
    context = guard.context()
    prefetch_objects(context, rows.values())
    named_refs = _refs_that_need_delete(guard, pending.origin, rows)
    doubtful_refs = _refs_that_may_have_matched(guard, pending.origin, rows)
    for ref, row in rows.items():
        verdict = evaluate(context, DELETE, row)
        if verdict.allowed or ref in guard.new_rows:
            continue
        is_denied = verdict.rule is not None
        if is_denied:
            raise may_not_delete(guard.accessor, row)
        is_authorized = ref in guard.authorized_deletes or holds_stand_in_action(
            guard, context, row
        )
        if is_authorized:
            continue
        if ref in named_refs:
            raise may_not_delete(guard.accessor, row)
        if ref in doubtful_refs:
            pending.presumed_cascades.append((row, cascade_sources(row)))
    chosen_rows = [row for ref, row in rows.items() if ref in named_refs or ref in doubtful_refs]
    owner_paths.check_deleted_rows(guard, chosen_rows)


def _refs_that_may_have_matched(
    guard: WriteGuard, origin: object, rows: dict[RowRef, Model]
) -> set[RowRef]:
    """A ``pre_delete`` receiver may have changed a row, so that the queryset no longer finds it."""
    if not isinstance(origin, QuerySet):
        return set()
    config = get_model_config(origin.model)
    if config is None or not guard.watches_rows_in(config.model):
        return set()
    return {ref for ref in rows if ref.model is config.base_model}


def _check_rows_that_stay(guard: WriteGuard, announced_rows: Sequence[Model]) -> None:
    """``delete(keep_parents=True)`` leaves a row that is free of the denies on its child model."""
    gone = {ref_of(row) for row in announced_rows if config_of(row).model is ref_of(row).model}
    context = guard.context()
    for row in announced_rows:
        ref = ref_of(row)
        if ref in gone or context.forced_decision:
            continue
        config = config_of(row)
        rules = context.rules.for_objects(config, [ref.key]).get(ref.key, ())
        if unmanaged_denies(context, denies_on_stored_rows(context, config, rules)):
            raise may_not_escape_deny(guard.accessor, row)


def _refs_that_need_delete(
    guard: WriteGuard, origin: object, rows: dict[RowRef, Model]
) -> Collection[RowRef]:
    """The rows that the delete was called on. For those that cascade, no deny is enough."""
    origin_model = _model_of_origin(origin)
    if origin_model is None:
        return rows
    is_origin_watched = guard.is_named(origin_model) or guard.watches_rows_in(origin_model)
    if not is_origin_watched and not guard.watches_everything:
        return ()  # the application's own side effect
    if not is_registered(origin_model):
        return rows  # no rule has allowed deleting the origin, so its cascade is not covered
    if isinstance(origin, Model):
        return {ref_of(origin)}

    assert isinstance(origin, QuerySet)
    config = get_model_config(origin_model)
    assert config is not None
    keys = [key_or_none(config, key) for key in origin.values_list("pk", flat=True)]
    return {RowRef(config.base_model, key) for key in keys if key is not None}


def run_delete(guard: WriteGuard, delete: Delete, execute: Execution) -> None:
    table = delete.table
    if configs_stored_in(table):
        if guard.watches_rows_in(table) and not _was_judged(guard, delete):
            reason = "it deletes rows without announcing them by pre_delete"
            raise cannot_judge(guard.accessor, table, reason)
    elif issubclass(table, PolicyRow) and guard.pending_deletes:
        pass  # what refers to a deleted row goes with it
    else:
        links = [link for link in delete.matching_rows() if not link_cascades(guard, table, link)]
        if links and privileges.is_watched_access_table(guard, table):
            privileges.require_root_manager(guard, table)
        require_change_of_links(guard, table, links)
        owner_paths.check_removed_links(guard, table, links)
    execute()


def _was_judged(guard: WriteGuard, delete: Delete) -> bool:
    if not is_registered(delete.table):
        return True  # the parent of a registered child, whose row is deleted before its own
    keys = delete.listed_keys()
    if keys is None:
        keys = [row[delete.table._meta.pk.attname] for row in delete.matching_rows()]
    return all(is_doomed(guard, delete.table, key) for key in keys)
