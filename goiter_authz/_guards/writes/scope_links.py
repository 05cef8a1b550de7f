"""Judges writes to the links of a many-to-many ``scope=``. Each of them is a move.

``set()`` removes the old links before it adds the new ones, and in between the row may lie nowhere.
So a removal is judged together with the link statements that follow it on the same rows. It is
settled before any other judged write, and at the end of the block, so that nothing can be done from
the place in between.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from django.db import connections
from django.db.models import Model

from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import key_or_none, require_model_config
from goiter_authz._guards.writes import linked_rows
from goiter_authz._guards.writes.changes import RowChange, require_change
from goiter_authz._guards.writes.moves import Move, active_scope_steps
from goiter_authz._guards.writes.path_steps import AnyForeignKey, PathStep
from goiter_authz._guards.writes.refusals import cannot_judge
from goiter_authz._guards.writes.rows import load_rows_where, ref_of
from goiter_authz._guards.writes.statements import (
    Delete,
    Insert,
    RowValues,
    Statement,
    Update,
    is_expression,
)
from goiter_authz._guards.writes.write_guard import WriteGuard


@contextmanager
def judging_scope_links(guard: WriteGuard, statement: Statement) -> Iterator[None]:
    """Put it around each statement that the guard judges, on whatever table."""
    rows_by_step = {}
    for step in active_scope_steps(guard, statement.table):
        if not step.is_key_of_source:
            rows_by_step[step] = _rows_moved(guard, step, statement)

    refs = {ref_of(row) for rows in rows_by_step.values() for row in rows}
    savepoints = {name for name in connections[statement.using].savepoint_ids if name}
    if not _continues_move(guard, refs, savepoints):
        settle_link_moves(guard)
    if not refs:
        yield
        return

    move = guard.unsettled_move or Move(guard)
    new_refs = {ref for ref in refs if linked_rows.is_free_to_link(guard, ref)}
    for step, rows in rows_by_step.items():
        require_change(guard, [RowChange(row, _fields_changed(step)) for row in rows])
        move.note(step, [row for row in rows if ref_of(row) not in new_refs])
    move.read_access_before()
    guard.unsettled_move = move
    guard.unsettled_savepoints = savepoints

    yield

    if not isinstance(statement, Delete):
        settle_link_moves(guard)
        linked_rows.check_links_so_far(guard, new_refs)


def _continues_move(guard: WriteGuard, refs: set[RowRef], savepoints: set[str]) -> bool:
    """A new link excuses a removal only if it cannot be rolled back without that removal."""
    if not refs or guard.unsettled_move is None:
        return False
    return guard.unsettled_move.is_moving_all(refs) and savepoints <= guard.unsettled_savepoints


def settle_link_moves(guard: WriteGuard) -> None:
    """Judge the links that have been removed, by where their rows lie now."""
    move, guard.unsettled_move = guard.unsettled_move, None
    if move is not None:
        move.check()


def _fields_changed(step: PathStep) -> list[str]:
    """The far end of a many-to-many field is no field of the row, so then all of them count."""
    if step.path in step.config.field_names:
        return [step.path]
    return sorted(set(step.config.field_names.values()))


def _rows_moved(guard: WriteGuard, step: PathStep, statement: Statement) -> list[Model]:
    """The rows that gain or lose a link by the statement."""
    links: Sequence[RowValues] = []
    if isinstance(statement, Insert):
        links = statement.new_rows()
        _require_stored_scopes(guard, step, links)
    elif isinstance(statement, Update):
        links = _updated_links(guard, step, statement)
    elif isinstance(statement, Delete):
        links = _without_cascades(guard, step, statement.matching_rows())

    sources = [link[step.source.attname] for link in links]
    if any(is_expression(source) for source in sources):
        reason = f"the database computes the {step.source.name}"
        raise cannot_judge(guard.accessor, step.table, reason)
    return load_rows_where(step.config, step.source_lookup, sources)


def _updated_links(guard: WriteGuard, step: PathStep, update: Update) -> list[RowValues]:
    """Each link that the statement changes an end of, both as it is and as it will be."""
    if all(column not in update.new_values for column in step.columns):
        return []
    links = [
        link
        for link in update.matching_rows(step.columns)
        if not set(step.columns).isdisjoint(update.changed_fields(link))
    ]
    new_values = {field.attname: value for field, value in update.new_values.items()}
    if all(value is None for value in new_values.values()):
        links = _without_cascades(guard, step, links)  # it may be SET_NULL at work
    new_links = [{**link, **new_values} for link in links]
    _require_stored_scopes(guard, step, new_links)
    return [*links, *new_links]


def _require_stored_scopes(guard: WriteGuard, step: PathStep, links: Sequence[RowValues]) -> None:
    """Constraints may wait for the commit, by when such a scope could be made in any tenant."""
    _source, end = step.link_ends
    values = [link[end.attname] for link in links if link[end.attname] is not None]
    if any(is_expression(value) for value in values):
        raise cannot_judge(guard.accessor, step.table, f"the database computes the {end.name}")
    wanted = {end.to_python(value) for value in values}
    config = require_model_config(end.related_model)
    if len(load_rows_where(config, end.target_field.name, wanted)) < len(wanted):
        raise cannot_judge(guard.accessor, step.table, f"its {end.name} is not stored")


def _without_cascades(
    guard: WriteGuard, step: PathStep, links: Sequence[RowValues]
) -> list[RowValues]:
    """Leave out the links that go because one of their ends does. That delete was judged."""
    remaining = list(links)
    if not guard.pending_deletes:
        return remaining
    for end in step.link_ends:
        doomed = _doomed_values(guard, end, [link[end.attname] for link in remaining])
        remaining = [link for link in remaining if link[end.attname] not in doomed]
    return remaining


def _doomed_values(guard: WriteGuard, end: AnyForeignKey, values: list[object]) -> set[object]:
    """Those values of a link's key that name a row which is being deleted."""
    config = require_model_config(end.related_model)
    doomed_keys = set()
    for pending in guard.pending_deletes.values():
        doomed_keys |= {ref.key for ref in pending.judged_refs if ref.model is config.base_model}
    if end.target_field.primary_key:
        return {value for value in values if key_or_none(config, value) in doomed_keys}
    rows = load_rows_where(config, end.target_field.name, values)
    return {
        getattr(row, end.target_field.attname) for row in rows if ref_of(row).key in doomed_keys
    }
