"""Filters that follow a condition's paths from each row of a list.

No filter here is ever NULL, so each can be negated.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from django.db.models import Count, Exists, F, Model, OuterRef, Q, QuerySet, Value, lookups

from goiter_authz._languages.conditions.comparisons import Column, Comparison, Equality, Values
from goiter_authz._languages.conditions.json_values import json_value_as
from goiter_authz._languages.conditions.paths import ResolvedPath
from goiter_authz._languages.conditions.value_types import TEXT, ValueType
from goiter_authz._sql.expressions import Exactly, Rounded
from goiter_authz._sql.filters import all_of
from goiter_authz._sql.json_expressions import SomeJsonValue

ColumnTest: TypeAlias = Callable[[Column], Q]

_VALUE_ALIAS = "authz_value"
_HOLDER_ALIAS = "authz_holder"
_ITEM_PREFIX = "authz_item_"


class ListedPath(NamedTuple):
    """A path for SQL to follow, from the listed row or from the ``item`` of an ``any``."""

    path: ResolvedPath
    from_item: bool = False
    json_type: ValueType | None = None  # what the values in a JSON field are compared as

    def column_name(self, attname: str) -> str:
        """What the query calls a column of the row that the path starts at."""
        return f"{_ITEM_PREFIX}{attname}" if self.from_item else attname

    @property
    def value_name(self) -> str:
        """What the query that holds the path's value calls it."""
        return _VALUE_ALIAS if self.path.hops else self.column_name(self.path.lookup)

    @property
    def holder_name(self) -> str:
        """What that query calls the key of the row which the value is a column of."""
        if self.path.hops:
            return _HOLDER_ALIAS
        return self.column_name(self.path.model._meta.pk.attname)


def at_declared_scale(path: ResolvedPath, column: Column) -> Column:
    """A decimal column, rounded to the places that its field declares. Others are unchanged."""
    decimal_places = getattr(path.end, "decimal_places", None)
    if decimal_places is None:
        return column
    return Rounded(column, places=decimal_places, output_field=path.end)


def _comparable(listed: ListedPath, column: Column) -> Column:
    """The column in a form that compares as its values would in Python."""
    if listed.path.value_type is TEXT:
        return Exactly(column)
    return at_declared_scale(listed.path, column)


def _reference(name: str, queries_out: int) -> F:
    if queries_out == 0:
        return F(name)
    reference = OuterRef(name)
    for _ in range(queries_out - 1):
        reference = OuterRef(reference)
    return reference


def _rows_with_column(listed: ListedPath, test: ColumnTest, queries_out: int = 0) -> Q:
    """The rows that have a column at the end of the path which passes the test:

    own column:      amount IS NOT NULL AND amount < 100
    over relations:  EXISTS (SELECT ... WHERE pk = outer.pk AND value IS NOT NULL AND ...)
    """
    if listed.path.hops:
        rows = _values_of_outer_row(listed, queries_out)
        return Q(Exists(rows.filter(test(F(_VALUE_ALIAS)))))
    column = _reference(listed.value_name, queries_out)
    return Q(lookups.IsNull(column, False)) & test(column)


def _values_of_outer_row(listed: ListedPath, queries_out: int = 0) -> QuerySet[Model]:
    # A subquery of its own shares no join with another condition, and repeats no outer row.
    path = listed.path
    key = _reference(listed.column_name(path.model._meta.pk.attname), queries_out + 1)
    rows: QuerySet[Model] = QuerySet(path.model).filter(pk=key)
    holder = path._replace(field=path.end_model._meta.pk)
    rows = rows.alias(**{_VALUE_ALIAS: F(path.lookup), _HOLDER_ALIAS: F(holder.lookup)})
    return rows.filter(Q(_has_value(F(_VALUE_ALIAS))))


def _has_value(column: Column) -> lookups.IsNull:
    return lookups.IsNull(column, False)


def rows_with_json_value(listed: ListedPath, test: Q, queries_out: int = 0) -> Q:
    """The rows that have a value under the path's keys which passes a test of ``JsonPart``s."""
    keys = listed.path.rest
    return _rows_with_column(
        listed, lambda document: Q(SomeJsonValue(document, keys, test)), queries_out
    )


def rows_with_value(listed: ListedPath, test: ColumnTest | None = None, queries_out: int = 0) -> Q:
    """The rows that have a value at the end of the path, which passes the test if there is one."""
    if test is None:
        return _rows_with_column(listed, lambda column: Q(), queries_out)
    if listed.json_type is not None:
        return rows_with_json_value(listed, test(json_value_as(listed.json_type)), queries_out)
    return _rows_with_column(listed, lambda column: test(_comparable(listed, column)), queries_out)


def rows_with_float_not_finite(listed: ListedPath) -> Q:
    """The rows with infinity on the path, or with NaN, which PostgreSQL sorts above it."""

    def is_out_of_range(column: Column) -> Q:
        too_large = lookups.GreaterThan(column, Value(sys.float_info.max))
        too_small = lookups.LessThan(column, Value(-sys.float_info.max))
        return Q(too_large) | Q(too_small)

    return rows_with_value(listed, is_out_of_range)


def _matches_value_of(comparison: Comparison, inner: ListedPath, outer: ListedPath) -> Q:
    """A test for one value of ``outer``: some value of ``inner`` stands in the relation to it."""
    queries_out = 1 if inner.path.hops else 0
    outer_value = _comparable(outer, _reference(outer.value_name, queries_out))

    # MariaDB reuses a subquery's result for outer values that its collation takes for equal, such
    # as "a" and "A". Naming the row that holds the text keeps those results apart.
    names_outer_row = Q()
    if outer.path.value_type is TEXT:
        outer_key = _reference(outer.holder_name, queries_out)
        names_outer_row = Q(_has_value(Exactly(outer_key)))

    return rows_with_value(
        inner,
        lambda column: comparison.with_column(column, outer_value) & names_outer_row,
        queries_out=1 if outer.path.hops else 0,
    )


def rows_with_matching_pair(comparison: Comparison, left: ListedPath, right: ListedPath) -> Q:
    """The rows that have a value on each path, such that the two pass the comparison."""
    if right.json_type is not None:  # a value inside JSON has no name that a subquery could use
        return rows_with_matching_pair(comparison.mirrored, right, left)
    return rows_with_value(right, lambda column: _matches_value_of(comparison, left, right))


def rows_with_all_values(listed: ListedPath, values: Values) -> Q:
    """The rows that have every one of the values on the path. There must be at least one."""
    distinct_values = list(dict.fromkeys(values))
    if listed.json_type is not None or not listed.path.hops:
        return all_of([_rows_with_one_value(listed, value) for value in distinct_values])

    # EXISTS (SELECT ... AND value IN (...) GROUP BY pk HAVING COUNT(DISTINCT value) = n)
    column = _comparable(listed, F(_VALUE_ALIAS))
    rows = _values_of_outer_row(listed).filter(Equality().with_values(column, distinct_values))
    counted = rows.order_by().values("pk").annotate(authz_count=Count(column, distinct=True))
    return Q(Exists(counted.filter(authz_count=len(distinct_values))))


def _rows_with_one_value(listed: ListedPath, value: object) -> Q:
    return rows_with_value(listed, lambda column: Equality().with_values(column, [value]))


def rows_with_no_value_outside(listed: ListedPath, container: Values | ListedPath) -> Q:
    """The rows whose every value on the path is among some values, or among another path's."""
    if isinstance(container, ListedPath):
        return ~rows_with_value(
            listed, lambda column: ~_matches_value_of(Equality(), container, listed)
        )
    if not container:
        return ~rows_with_value(listed, lambda column: Q(_has_value(column)))
    return ~rows_with_value(listed, lambda column: ~Equality().with_values(column, container))


def rows_with_item(rows: ResolvedPath, test: Q) -> Q:
    """The rows that lead to an item which passes a test of paths ``from_item``.

    The subquery joins the item to the listed row, so the test can read columns of both.
    """
    item_key = rows.end_model._meta.pk.attname
    attnames = {item_key}
    attnames.update(path.lookup for path in rows.item_paths if not path.hops)
    # Aliases share their joins, so all of these are columns of one and the same item.
    way = "__".join(hop.name for hop in rows.hops)
    columns = {f"{_ITEM_PREFIX}{name}": F(f"{way}__{name}") for name in sorted(attnames)}

    joined: QuerySet[Model] = QuerySet(rows.model).filter(pk=OuterRef("pk")).alias(**columns)
    return Q(Exists(joined.filter(Q(_has_value(F(f"{_ITEM_PREFIX}{item_key}"))), test)))
