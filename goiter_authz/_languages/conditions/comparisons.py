"""Each operator, in Python and in SQL side by side. Both sides of a test are sets of values."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from django.db.models import Exists, F, OuterRef, Q, QuerySet, Value, lookups

from goiter_authz._languages.conditions.paths import ResolvedPath
from goiter_authz._languages.conditions.value_types import TEXT
from goiter_authz._sql.expressions import Exactly, Rounded


class Comparison:
    """Holds when some value on the left stands in its relation to some value on the right."""

    ordered = False
    negated = False

    def in_python(self, left: Collection[Any], right: Collection[Any]) -> bool:
        raise NotImplementedError

    def with_values(self, column: Any, values: Collection[Any]) -> Any:
        raise NotImplementedError

    def with_column(self, left: Any, right: Any) -> Any:
        raise NotImplementedError

    @property
    def mirrored(self) -> "Comparison":
        """The same test with its sides swapped."""
        return self


@dataclass(frozen=True)
class Shares(Comparison):
    negated: bool = False

    def in_python(self, left: Collection[Any], right: Collection[Any]) -> bool:
        return not set(left).isdisjoint(right)

    def with_values(self, column: Any, values: Collection[Any]) -> Any:
        return lookups.In(column, [_value(each) for each in values])

    def with_column(self, left: Any, right: Any) -> Any:
        return lookups.Exact(left, right)


@dataclass(frozen=True)
class Orders(Comparison):
    less: bool
    or_equal: bool
    ordered = True

    def in_python(self, left: Collection[Any], right: Collection[Any]) -> bool:
        if not left or not right:
            return False
        low, high = (min(left), max(right)) if self.less else (min(right), max(left))
        return bool(low <= high if self.or_equal else low < high)

    def with_values(self, column: Any, values: Collection[Any]) -> Any:
        return self.with_column(column, _value(max(values) if self.less else min(values)))

    def with_column(self, left: Any, right: Any) -> Any:
        low, high = (left, right) if self.less else (right, left)
        return (lookups.LessThanOrEqual if self.or_equal else lookups.LessThan)(low, high)

    @property
    def mirrored(self) -> Comparison:
        return Orders(not self.less, self.or_equal)


EXISTS = "exists"
COMPARISONS: dict[str, Comparison] = {
    "equal": Shares(),
    "not_equal": Shares(negated=True),
    "less_than": Orders(less=True, or_equal=False),
    "less_or_equal": Orders(less=True, or_equal=True),
    "greater_than": Orders(less=False, or_equal=False),
    "greater_or_equal": Orders(less=False, or_equal=True),
}


def _value(value: Any) -> Value:
    # As an expression it keeps its own type: a lookup on an integer would cut 1.5 down to 1.
    is_whole = isinstance(value, Decimal) and abs(value) < 2**63 and value == int(value)
    return Value(int(value) if is_whole else value)


def at_scale(route: ResolvedPath, column: Any) -> Any:
    if (places := getattr(route.end, "decimal_places", None)) is None:
        return column
    return Rounded(column, places=places, output_field=route.end)


def _column(route: ResolvedPath, column: Any) -> Any:
    return Exactly(column) if route.kind is TEXT else at_scale(route, column)


def some(route: ResolvedPath, test: Callable[[Any], Any] | None = None) -> Q:
    """The rows with a value on the route that passes a test. Never null, so it can be negated."""
    if not route.hops:
        present = Q(lookups.IsNull(F(route.lookup), False))
        return present & Q(test(_column(route, F(route.lookup)))) if test else present
    return Q(Exists(_values_on(route, OuterRef("pk"), test)))


def _values_on(route: ResolvedPath, key: OuterRef, test: Callable[[Any], Any] | None) -> Any:
    # A subquery of its own, so that it shares no join with another test and repeats no row.
    rows: Any = QuerySet(route.model)
    rows = rows.filter(pk=key).alias(authz_value=F(route.lookup)).filter(authz_value__isnull=False)
    return rows.filter(test(_column(route, F("authz_value")))) if test else rows


def some_pair(operator: Comparison, left: ResolvedPath, right: ResolvedPath) -> Q:
    """The rows with a value on each route, such that the two pass."""
    if not right.hops:
        return some(right) & some(
            left, lambda a: operator.with_column(a, _column(right, F(right.lookup)))
        )
    if not left.hops:
        return some_pair(operator.mirrored, right, left)

    def passes(column: Any) -> Any:
        return operator.with_column(_column(left, OuterRef("authz_value")), column)

    return some(left, lambda _: Exists(_values_on(right, OuterRef("pk"), passes)))
