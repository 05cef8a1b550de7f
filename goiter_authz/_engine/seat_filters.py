"""Filters for the users who have seats in the host's membership tables."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

from django.db.models import Q, QuerySet

from goiter_authz._core.keys import RowRef
from goiter_authz._core.membership_tables import MembershipTable, membership_tables
from goiter_authz._core.rule import Rule
from goiter_authz._core.seats import SeatOrigin
from goiter_authz._sql.builder import KeySet
from goiter_authz._sql.key_sets import FromQuery, RowsInScopes, UnionOf
from goiter_authz._sql.key_subquery import KeySubquery, pk_in
from goiter_authz._sql.seat_rows import possible_seat_rows, rows_of_seats, seat_rows


def users_of(table: MembershipTable, rows: QuerySet[Any]) -> KeySet:
    return FromQuery(rows.values(table.user_lookup).query)


def holders_of(rules: Iterable[Rule]) -> KeySet:
    """The users of the seats that these rules come from."""
    key_sets = []
    for rule in rules:
        assert isinstance(rule.origin, SeatOrigin)
        seats = rule.origin.seats
        key_sets.append(users_of(seats.table, rows_of_seats(seats)))
    return UnionOf(key_sets)


def users_with_seats_within(scopes: Collection[RowRef]) -> list[KeySet]:
    """The users who have a seat in one of the scopes, or inside one but not in a shared row."""
    key_sets = []
    for table in membership_tables():
        rows = seat_rows(table).filter(is_within(table, scopes, home_only=True))
        key_sets.append(users_of(table, rows))
    return key_sets


def users_with_seats_outside(scope: RowRef) -> list[Q]:
    """A seat that depends on the clock counts at all times, like a rule that has yet to start."""
    filters = []
    for table in membership_tables():
        rows = possible_seat_rows(table)
        filters.append(pk_in(users_of(table, rows.exclude(is_within(table, [scope])))))
    return filters


def is_within(
    table: MembershipTable, scopes: Collection[RowRef] | None, *, home_only: bool = False
) -> Q:
    """The table's rows whose scope is one of ``scopes``, or lies inside one. None is ROOT."""
    if scopes is None:
        return Q()
    inside = KeySubquery(RowsInScopes(table.scope_model, scopes, home_only))
    return Q(**{f"{table.scope_lookup}__in": inside})
