"""Querysets and fragments of SQL that read the host's membership tables.

The ORM writes their joins and their ``where``, past any manager that hides rows.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import (
    DateTimeField,
    Exists,
    Expression,
    F,
    Model,
    OuterRef,
    Q,
    QuerySet,
    Subquery,
)
from django.db.models.expressions import Combinable
from django.db.models.functions import Coalesce, Now

from goiter_authz._core.keys import Key, RowRef, key_kind, to_key
from goiter_authz._core.membership_tables import MembershipTable, membership_tables
from goiter_authz._core.registry import registry_cache
from goiter_authz._core.seats import Seats
from goiter_authz._core.user_model import user_model
from goiter_authz._sql.builder import Parameters, SqlBuilder
from goiter_authz._sql.expressions import Exactly
from goiter_authz._sql.host_rows import join_host_row
from goiter_authz._sql.placeholders import NOW
from goiter_authz.models import Group
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._references import unfiltered

# As querysets


def seat_rows(table: MembershipTable) -> QuerySet[Any]:
    """The rows that pass ``where``. A join in it can repeat a row."""
    return complete_rows(table).filter(table.where)


def possible_seat_rows(table: MembershipTable) -> QuerySet[Any]:
    """The rows that are seats or, where the clock decides, can become seats with no write."""
    return complete_rows(table) if table.reads_the_clock else seat_rows(table)


def complete_rows(table: MembershipTable) -> QuerySet[Any]:
    """The rows that name a user and a scope, whether or not they pass ``where``."""
    is_complete = {f"{table.user_lookup}__isnull": False, f"{table.scope_lookup}__isnull": False}
    return unfiltered(table.model).filter(**is_complete)


def with_stored_ends(table: MembershipTable, rows: QuerySet[Any]) -> QuerySet[Any]:
    """Those of the rows whose user and scope both exist."""
    user = unfiltered(user_model()).filter(pk=OuterRef(table.user_lookup))
    scope = unfiltered(table.scope_model).filter(pk=OuterRef(table.scope_lookup))
    return rows.filter(Exists(user), Exists(scope))


def rows_of_seats(seats: Seats) -> QuerySet[Any]:
    table = seats.table
    rows = seat_rows(table).filter(**{table.scope_lookup: seats.scope.key})
    if table.role_path is None:
        return rows
    if seats.role_value:
        return with_role_values(table, rows, [seats.role_value])
    has_no_role = rows.filter(**{f"{table.role_path}__isnull": True})
    if table.has_role_key:
        return has_no_role
    return has_no_role | with_role_values(table, rows, [""])


def with_role_values(
    table: MembershipTable, rows: QuerySet[Any], values: Collection[str]
) -> QuerySet[Any]:
    """Those of the rows whose role has exactly one of these names, or one of these ids."""
    if table.has_role_key:
        return rows.filter(**{f"{table.role_path}__pk__in": [int(value) for value in values]})
    named: QuerySet[Any] = rows.alias(authz_name=_role_value(table))
    return named.filter(Q(authz_name__in=values))


def read_seats(table: MembershipTable, rows: QuerySet[Any]) -> list[Seats]:
    """What the rows give, once for all that give the same."""
    values = rows.values(**_seat_columns(table)).distinct()
    return [_to_seats(table, row) for row in values if row["authz_scope"] is not None]


def read_holders(table: MembershipTable, rows: QuerySet[Any]) -> dict[object, tuple[Key, Seats]]:
    """The user of each row, and what the row gives them, by the row's key.

    A key that leads to no row counts too. Constraints may wait for the commit, by when the writer
    could have made that row.
    """
    columns = _seat_columns(table)
    columns["authz_user"] = _named_key(user_model(), table.user_lookup)
    columns["authz_scope"] = _named_key(table.scope_model, table.scope_lookup)
    holders = {}
    for row in rows.values("pk", **columns):
        if row["authz_user"] is not None and row["authz_scope"] is not None:
            holders[row["pk"]] = (to_key(user_model(), row["authz_user"]), _to_seats(table, row))
    return holders


def _seat_columns(table: MembershipTable) -> dict[str, Combinable]:
    columns = {"authz_scope": _stored_key(table.scope_model, table.scope_lookup)}
    if table.role_path is not None:
        columns["authz_role"] = _role_value(table)
    return columns


def _stored_key(model: type[Model], lookup: str) -> Combinable:
    """Under a collation that ignores case, a foreign key can be spelt otherwise than its row's."""
    if key_kind(model) != "text":
        return F(lookup)
    return Subquery(unfiltered(model).filter(pk=OuterRef(lookup)).values("pk"))


def _named_key(model: type[Model], lookup: str) -> Combinable:
    """The key of the row that a foreign key leads to or, if there is none, its own value."""
    if key_kind(model) != "text":
        return F(lookup)
    return Coalesce(_stored_key(model, lookup), F(lookup), output_field=model._meta.pk)


def _role_value(table: MembershipTable) -> Expression | F:
    if table.has_role_key:
        return F(f"{table.role_path}__pk")
    return Exactly(F(str(table.role_path)))


def _to_seats(table: MembershipTable, row: dict[str, object]) -> Seats:
    config = table.scope_config
    scope = RowRef(config.base_model, to_key(config.model, row["authz_scope"]))
    role = row.get("authz_role")
    return Seats(table, scope, "" if role is None else str(role))


# As parts of our own statements


class _StatementTime(Expression):
    """Stands in for ``Now()``, so that delegation can ask what a seat gives at a later moment."""

    output_field = DateTimeField()

    def as_sql(self, compiler: object, connection: BaseDatabaseWrapper) -> tuple[str, Any]:
        if connection.vendor == "postgresql":
            return "CAST(%s AS timestamptz)", [NOW]
        return "%s", [NOW]


def seat_pairs(sql: SqlBuilder, table: MembershipTable) -> str:
    """A subquery of the seats: ``authz_user``, ``authz_scope`` and, if any, ``authz_role``."""
    text, parameters = _compile_seats(table, sql.connection.alias)
    return f"({sql.embed_compiled(text, parameters)})"


@registry_cache
def _compile_seats(table: MembershipTable, using: str) -> tuple[str, Parameters]:
    columns: dict[str, Expression | F] = {
        "authz_user": F(table.user_lookup),
        "authz_scope": F(table.scope_lookup),
    }
    if table.role_path is not None:
        columns["authz_role"] = _role_value(table)
    query = seat_rows(table).values(**columns).query
    if table.reads_the_clock:
        query.where = query.where.replace_expressions({Now(): _StatementTime()})
    text, parameters = query.get_compiler(using, elide_empty=False).as_sql()
    return text, parameters


def select_holders_in_own_groups(sql: SqlBuilder, groups_table: str) -> list[str]:
    """Selects of the users who are in any of a table ``(grp)`` of groups by a seat."""
    # SELECT e.authz_user FROM <groups> p JOIN <groups> g ON <it is a scope's own>
    # JOIN <scopes> h JOIN <seats> e ON e.authz_scope = h.pk
    database = sql.database
    selects = []
    for table in membership_tables():
        base_model = table.scope_config.base_model
        is_own = (
            f"g.scope_type_id = {sql.content_type(base_model)} "
            f"AND g.name = {sql.parameter(OWN_GROUP)}"
        )
        on = f"g.id = p.grp AND {is_own}{database.lower_row_estimate('p.grp')}"
        join_group = database.lookup_join(sql.table(Group), "g", on)
        scope_key = database.text_as_key("g.scope_id", base_model, only_when=is_own)
        scope = join_host_row(sql, table.scope_model, scope_key)
        join_seats = database.lookup_join(
            seat_pairs(sql, table),
            "e",
            f"e.authz_scope = {scope.key}",
            not_null_column="authz_user",
        )
        selects.append(
            f"SELECT e.authz_user FROM {groups_table} p {join_group} {scope.clause} {join_seats}"
        )
    return selects
