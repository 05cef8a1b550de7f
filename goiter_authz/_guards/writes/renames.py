"""Judges statements that could change who has a name that a rule file uses.

The database may compute the new names, so the rows are compared before and after the statement.
A refusal undoes it, with the rest of the guarded block.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import RowRef
from goiter_authz._core.registry import concrete_model
from goiter_authz._engine.rules.name_lookup import names_that_fit
from goiter_authz._guards.writes.statements import Insert, Statement, Update
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz._writes.file_names import (
    NamedTable,
    check_rename,
    named_tables,
    names_in_files,
)
from goiter_authz.models._base import NamedRow
from goiter_authz.models._references import policy_database, unfiltered


class _Holder(NamedTuple):
    name: str
    scope: RowRef | None


@contextmanager
def judging_renames(guard: WriteGuard, statement: Statement) -> Iterator[None]:
    """Wrap the execution of a statement."""
    table = _table_whose_names_it_writes(statement)
    names = set() if table is None else names_in_files(table)
    if table is None or not names:
        yield
        return

    before = _holders(table, names)
    yield
    after = _holders(table, names)
    for key in {*before, *after}:
        old = before.get(key)
        new = after.get(key)
        holder = old or new
        if holder is None or old == new:
            continue
        check_rename(
            table,
            old.name if old else None,
            new.name if new else None,
            holder.scope,
            may_gain_allows=bool(guard.context().forced_decision),
        )


def _table_whose_names_it_writes(statement: Statement) -> NamedTable | None:
    for table in named_tables():
        if not issubclass(table.model, statement.table):
            continue
        field = table.model._meta.get_field(table.name_field)
        if concrete_model(field.model) is not statement.table:
            continue
        if statement.using != policy_database():
            return None
        if isinstance(statement, Update) and field in statement.new_values:
            return table
        # Making a group or a role is the application's own doing, unless it passes ``by``.
        if isinstance(statement, Insert) and (statement.may_overwrite or not table.is_scoped):
            return table
    return None


def _holders(table: NamedTable, names: Collection[str]) -> dict[object, _Holder]:
    """The rows that have exactly one of these names, by primary key."""
    holders: dict[object, _Holder] = {}
    for batch in batches(names_that_fit(table.model, table.name_field, list(names))):
        for row in unfiltered(table.model).filter(**{f"{table.name_field}__in": batch}):
            name = str(getattr(row, table.name_field))
            if name in names:
                scope = row._scope_ref if isinstance(row, NamedRow) else None
                holders[row.pk] = _Holder(name, scope)
    return holders
