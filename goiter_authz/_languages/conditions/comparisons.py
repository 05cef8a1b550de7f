"""Each operator of a condition, in Python and in SQL side by side, so that the two agree.

Both sides of a comparison are sets of values. It holds when some value on the left stands in the
operator's relation to some value on the right.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeAlias

from django.db.models import Exists, Expression, F, Model, OuterRef, Q, QuerySet, Value, lookups

from goiter_authz._languages.conditions.paths import ResolvedPath
from goiter_authz._languages.conditions.value_types import TEXT
from goiter_authz._sql.expressions import Exactly, Rounded

# All the values in a comparison are of one ValueType, which only the rule knows.
Values: TypeAlias = Collection[Any]
Column: TypeAlias = Expression | F
ColumnTest: TypeAlias = Callable[[Column], Expression | Exists]

_VALUE_ALIAS = "authz_value"


class Comparison(ABC):
    """An operator. The methods give the plain relation; the caller applies ``negated``."""

    ordered = False  # it needs values that have an order
    negated = False

    @abstractmethod
    def in_python(self, left: Values, right: Values) -> bool: ...

    @abstractmethod
    def with_values(self, column: Column, values: Values) -> Expression:
        """In SQL, with a column on the left and at least one known value on the right."""

    @abstractmethod
    def with_column(self, left: Column, right: Column) -> Expression:
        """In SQL, with a column on each side."""

    @property
    @abstractmethod
    def mirrored(self) -> Comparison:
        """The same comparison with its sides swapped."""


@dataclass(frozen=True)
class Equality(Comparison):
    """The two sets share a value."""

    negated: bool = False

    def in_python(self, left: Values, right: Values) -> bool:
        return not set(left).isdisjoint(right)

    def with_values(self, column: Column, values: Values) -> Expression:
        return lookups.In(column, [_as_expression(value) for value in values])

    def with_column(self, left: Column, right: Column) -> Expression:
        return lookups.Exact(left, right)

    @property
    def mirrored(self) -> Comparison:
        return self


@dataclass(frozen=True)
class Ordering(Comparison):
    """Some value on the left is less, or greater, than some value on the right."""

    less: bool
    or_equal: bool
    ordered = True

    def in_python(self, left: Values, right: Values) -> bool:
        if not self.less:
            return self.mirrored.in_python(right, left)
        if not left or not right:
            return False
        if self.or_equal:
            return bool(min(left) <= max(right))
        return bool(min(left) < max(right))

    def with_values(self, column: Column, values: Values) -> Expression:
        easiest_bound = max(values) if self.less else min(values)
        return self.with_column(column, _as_expression(easiest_bound))

    def with_column(self, left: Column, right: Column) -> Expression:
        if not self.less:
            return self.mirrored.with_column(right, left)
        if self.or_equal:
            return lookups.LessThanOrEqual(left, right)
        return lookups.LessThan(left, right)

    @property
    def mirrored(self) -> Comparison:
        return Ordering(less=not self.less, or_equal=self.or_equal)


EXISTS = "exists"  # the one operator that compares nothing
COMPARISONS: dict[str, Comparison] = {
    "equal": Equality(),
    "not_equal": Equality(negated=True),
    "less_than": Ordering(less=True, or_equal=False),
    "less_or_equal": Ordering(less=True, or_equal=True),
    "greater_than": Ordering(less=False, or_equal=False),
    "greater_or_equal": Ordering(less=False, or_equal=True),
}


def _as_expression(value: object) -> Value:
    """As an expression a value keeps its own type. A lookup on an integer would cut 1.5 to 1."""
    if isinstance(value, Decimal) and abs(value) < 2**63 and value == int(value):
        return Value(int(value))
    return Value(value)


def at_declared_scale(path: ResolvedPath, column: Column) -> Column:
    """A decimal column, rounded to the places that its field declares. Others are unchanged."""
    decimal_places = getattr(path.end, "decimal_places", None)
    if decimal_places is None:
        return column
    return Rounded(column, places=decimal_places, output_field=path.end)


def _comparable(path: ResolvedPath, column: Column) -> Column:
    """The column in a form that compares as its values would in Python."""
    if path.value_type is TEXT:
        return Exactly(column)
    return at_declared_scale(path, column)


def rows_with_value(path: ResolvedPath, test: ColumnTest | None = None) -> Q:
    """The rows that have a value at the end of the path, which passes the test if there is one.

    The filter is never NULL, so it can be negated:

        own column:      amount IS NOT NULL AND amount < 100
        over relations:  EXISTS (SELECT ... WHERE pk = outer.pk AND value IS NOT NULL AND ...)
    """
    if path.hops:
        return Q(Exists(_values_of_outer_row(path, test)))
    has_value = Q(lookups.IsNull(F(path.lookup), False))
    if test is None:
        return has_value
    return has_value & Q(test(_comparable(path, F(path.lookup))))


def _values_of_outer_row(path: ResolvedPath, test: ColumnTest | None) -> QuerySet[Model]:
    # A subquery of its own shares no join with another condition, and repeats no outer row.
    rows: QuerySet[Model] = QuerySet(path.model).filter(pk=OuterRef("pk"))
    rows = rows.alias(**{_VALUE_ALIAS: F(path.lookup)}).filter(**{f"{_VALUE_ALIAS}__isnull": False})
    if test is None:
        return rows
    return rows.filter(test(_comparable(path, F(_VALUE_ALIAS))))


def rows_with_matching_pair(comparison: Comparison, left: ResolvedPath, right: ResolvedPath) -> Q:
    """The rows that have a value on each path, such that the two pass the comparison."""
    if not right.hops:
        right_column = _comparable(right, F(right.lookup))
        passes = rows_with_value(
            left, lambda left_column: comparison.with_column(left_column, right_column)
        )
        return rows_with_value(right) & passes
    if not left.hops:
        return rows_with_matching_pair(comparison.mirrored, right, left)

    # Both cross relations, so the right side's subquery is nested in the left side's.
    left_value = _comparable(left, OuterRef(_VALUE_ALIAS))
    matching_right_values = _values_of_outer_row(
        right, lambda right_column: comparison.with_column(left_value, right_column)
    )
    return rows_with_value(left, lambda left_column: Exists(matching_right_values))
