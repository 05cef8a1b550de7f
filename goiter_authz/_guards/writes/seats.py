"""A write that a membership table depends on is judged as the grant that it confers.

What a statement does to the seats is known only once it has run, since ``where`` is SQL and the
database may compute the new values. But what the writer holds must be read before it has run. So
it is tried in a savepoint that is rolled back, judged, and only then run for good.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeAlias

from django.db import transaction
from django.db.models import Model, Q

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import Key
from goiter_authz._core.membership_tables import MembershipTable, membership_tables
from goiter_authz._core.read_columns import ReadColumn
from goiter_authz._core.registry import registry_cache
from goiter_authz._core.seats import Seats
from goiter_authz._core.user_model import user_model
from goiter_authz._guards.writes.cascades import is_doomed
from goiter_authz._guards.writes.changes import watched_many_to_many
from goiter_authz._guards.writes.interception import Execution
from goiter_authz._guards.writes.refusals import cannot_judge
from goiter_authz._guards.writes.statements import Delete, Insert, Statement, Update, is_expression
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz._sql.seat_rows import complete_rows, read_holders, seat_rows, with_stored_ends
from goiter_authz._writes.delegation.seat_effects import HeldSeat, SeatChanges, authorize_seats
from goiter_authz.models._references import unfiltered


class _Reader(NamedTuple):
    """A membership table, and a column that it reads."""

    table: MembershipTable
    column: ReadColumn


# For each reader, filters for the rows of the statement's table in which its column is written.
_WrittenRows: TypeAlias = dict[_Reader, list[Q]]
# The keys of some rows of each membership table.
_SeatKeys: TypeAlias = dict[MembershipTable, set[object]]


class _State(NamedTuple):
    """What some rows of the membership tables say at one moment."""

    named: set[HeldSeat]  # whether or not they pass ``where``
    held: set[HeldSeat]


@registry_cache
def _readers_of(model: type[Model]) -> tuple[_Reader, ...]:
    readers = []
    for table in membership_tables():
        readers += [_Reader(table, column) for column in table.columns if column.table is model]
    return tuple(readers)


def is_watched(guard: WriteGuard, statement: Statement) -> bool:
    """Do seats depend on the statement's table, and can the user's input have led to it?"""
    table = statement.table
    if not _readers_of(table):
        return False
    if guard.watches_everything or guard.is_named(table) or guard.watches_rows_in(table):
        return True
    if watched_many_to_many(guard, table) or guard.pending_deletes:
        return True
    # The delete of an unregistered row cascades without announcing itself.
    targets = [field.related_model for field in table._meta.fields if field.related_model]
    return isinstance(statement, Delete) and any(guard.is_named(target) for target in targets)


def judge_when_run(guard: WriteGuard, statement: Statement, execute: Execution) -> None:
    """Have the statement judged at the last moment, after every other check has let it pass."""
    if not guard.context().forced_decision:
        execute.wrap(partial(_judge_and_run, guard, statement, execute))


def _judge_and_run(
    guard: WriteGuard, statement: Statement, execute: Execution, run: Callable[[], None]
) -> None:
    written = _stored_rows_written(statement)
    if not written and not isinstance(statement, Insert):
        run()
        return

    keys: _SeatKeys = defaultdict(set)
    _add_seats_reading(keys, written)
    with transaction.atomic(using=statement.using):
        run()
        _add_seats_reading(keys, written or _inserted_rows(guard, statement, execute))
        expected = _read_state(guard, keys)
        transaction.set_rollback(True, using=statement.using)

    # A cascade may reach a seat after its user or its scope has gone. It gives nothing by then.
    before = _read_state(guard, keys, without_dangling=True)
    if before.named or expected.named:
        authorize_seats(guard.accessor, _changes(before, expected))

    run()
    _add_seats_reading(keys, written or _inserted_rows(guard, statement, execute))
    if _read_state(guard, keys) != expected:
        reason = "it had another effect on the memberships than when it was tried"
        raise cannot_judge(guard.accessor, statement.table, reason)


def _stored_rows_written(statement: Statement) -> _WrittenRows:
    key_name = statement.table._meta.pk.attname
    readers = _readers_of(statement.table)
    keys_by_reader = {}
    if isinstance(statement, Delete):
        keys = [row[key_name] for row in statement.matching_rows()]
        keys_by_reader = dict.fromkeys(readers, keys)
    elif isinstance(statement, Update):
        readers = tuple(reader for reader in readers if reader.column.field in statement.new_values)
        rows = statement.matching_rows() if readers else []
        changes = [(row[key_name], statement.changed_fields(row)) for row in rows]
        for reader in readers:
            field = reader.column.field
            keys_by_reader[reader] = [key for key, fields in changes if field in fields]
    return {reader: _with_keys(keys) for reader, keys in keys_by_reader.items() if keys}


def _inserted_rows(guard: WriteGuard, statement: Statement, execute: Execution) -> _WrittenRows:
    assert isinstance(statement, Insert)
    key_name = statement.table._meta.pk.attname
    keys = None if statement.may_skip_rows else execute.returned_values(key_name)
    if keys is None:
        keys = [getattr(obj, key_name) for obj in statement.objects]
    if any(key is None or is_expression(key) for key in keys):
        filters = _with_same_foreign_keys(guard, statement)
    else:
        filters = _with_keys(keys)
    return dict.fromkeys(_readers_of(statement.table), filters)


def _with_keys(keys: list[object]) -> list[Q]:
    return [Q(pk__in=batch) for batch in batches(keys)]


def _with_same_foreign_keys(guard: WriteGuard, insert: Insert) -> list[Q]:
    """Finds new rows whose keys the database has not told, and perhaps some older ones too."""
    names = [field.attname for field in insert.table._meta.local_fields if field.is_relation]
    filters = []
    for rows in batches(insert.new_rows()):
        lookups = {}
        for name in names:
            values = [row[name] for row in rows]
            if not any(value is None or is_expression(value) for value in values):
                lookups[f"{name}__in"] = values
        if not lookups:
            reason = "memberships depend on the new rows, and their keys are not known"
            raise cannot_judge(guard.accessor, insert.table, reason)
        filters.append(Q(**lookups))
    return filters


def _add_seats_reading(keys: _SeatKeys, written: _WrittenRows) -> None:
    """Note the rows of the membership tables that read the written rows just now."""
    asked = set()
    for (table, column), filters in written.items():
        for row_filter in filters:
            question = (table.model, column.lookup, column.join_field, row_filter)
            if question in asked:
                continue
            asked.add(question)
            values = unfiltered(column.table).filter(row_filter).values(column.join_field.attname)
            rows = unfiltered(table.model).filter(**{f"{column.lookup}__in": values})
            seat_keys = list(rows.values_list("pk", flat=True))
            # Under every registration of the model, so that it is known who stays a member.
            for registered in membership_tables():
                if registered.model is table.model:
                    keys[registered].update(seat_keys)


def _read_state(guard: WriteGuard, keys: _SeatKeys, *, without_dangling: bool = False) -> _State:
    state = _State(named=set(), held=set())
    for table, seat_keys in keys.items():
        for batch in batches(list(seat_keys)):
            rows = complete_rows(table).filter(pk__in=batch)
            if without_dangling:
                rows = with_stored_ends(table, rows)
            holders = read_holders(table, rows)
            passing: Iterable[object] = holders
            # A row that the clock keeps out today may count tomorrow, with no further write.
            if table.where and not table.reads_the_clock:
                passing = seat_rows(table).filter(pk__in=batch).values_list("pk", flat=True)
            state.named.update(_staying(guard, holders.values()))
            state.held.update(_staying(guard, [holders[key] for key in passing if key in holders]))
    return state


def _staying(guard: WriteGuard, holders: Iterable[tuple[Key, Seats]]) -> list[HeldSeat]:
    """A seat goes with its user or its scope, whose delete has been judged already."""
    staying = []
    for user, seats in holders:
        if not is_doomed(guard, user_model(), user) and not is_doomed(guard, *seats.scope):
            staying.append(HeldSeat(user, seats))
    return staying


def _changes(before: _State, after: _State) -> SeatChanges:
    unchanged = before.held & after.held
    kept = {held for held in unchanged if not held.seats.table.reads_the_clock}
    return SeatChanges(
        named_before=before.named,
        named_after=after.named,
        kept=kept,
        gained=after.held - kept,
        lost=before.held - kept,
    )
