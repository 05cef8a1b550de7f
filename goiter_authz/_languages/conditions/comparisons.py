"""Each operator of a condition, in Python and in SQL side by side, so that the two agree.

Both sides of a comparison are sets of values. It holds when some value on the left stands in the
operator's relation to some value on the right. Only ``contains_all`` asks about every value.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, TypeAlias

from django.db.models import Expression, F, Q, Value, lookups
from django.db.models.functions import Length

from goiter_authz._languages.conditions.addresses import ADDRESS, networks_around
from goiter_authz._languages.conditions.value_types import ValueType
from goiter_authz._sql.expressions import Exactly, Slice, Sliceable
from goiter_authz._sql.filters import any_of

# All the values in a comparison are of one ValueType, which only the rule knows.
Values: TypeAlias = Collection[Any]
Column: TypeAlias = Expression | F


class Comparison(ABC):
    """An operator. The methods give the plain relation; the caller applies ``negated``."""

    ordered = False  # it needs values that have an order
    negated = False
    needs_text = False
    left_type: ValueType | None = None  # if the left side has another type than the right

    def as_compared(self, left: list[Any]) -> list[object]:
        """The known values of the left side, in the form that the other methods take."""
        return left

    @abstractmethod
    def in_python(self, left: Values, right: Values) -> bool: ...

    @abstractmethod
    def with_values(self, column: Column, values: Values) -> Q:
        """In SQL, with a column on the left and at least one known value on the right."""

    @abstractmethod
    def with_column(self, left: Column, right: Column) -> Q:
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

    def with_values(self, column: Column, values: Values) -> Q:
        return Q(lookups.In(column, [_as_expression(value) for value in values]))

    def with_column(self, left: Column, right: Column) -> Q:
        return Q(lookups.Exact(left, right))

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

    def with_values(self, column: Column, values: Values) -> Q:
        easiest_bound = max(values) if self.less else min(values)
        return self.with_column(column, _as_expression(easiest_bound))

    def with_column(self, left: Column, right: Column) -> Q:
        if not self.less:
            return self.mirrored.with_column(right, left)
        if self.or_equal:
            return Q(lookups.LessThanOrEqual(left, right))
        return Q(lookups.LessThan(left, right))

    @property
    def mirrored(self) -> Comparison:
        return Ordering(less=not self.less, or_equal=self.or_equal)


@dataclass(frozen=True)
class Affix(Comparison):
    """Some text on the left starts, or ends, with some text on the right.

    The SQL cuts the text and compares the piece. LIKE would need ``%`` and ``_`` escaped, and
    ignores case on SQLite.
    """

    at_end: bool
    swapped: bool = False  # the affix is on the left
    needs_text = True

    def in_python(self, left: Values, right: Values) -> bool:
        texts, affixes = (right, left) if self.swapped else (left, right)
        if self.at_end:
            return any(text.endswith(tuple(affixes)) for text in texts)
        return any(text.startswith(tuple(affixes)) for text in texts)

    def with_values(self, column: Column, values: Values) -> Q:
        if self.swapped:
            return any_of([self.with_column(column, Exactly(Value(text))) for text in values])
        affixes_by_size = defaultdict(list)
        for affix in values:
            affixes_by_size[len(affix), len(affix.encode())].append(affix)
        alternatives = []
        for affixes in affixes_by_size.values():
            piece = self._piece(column, as_long_as=Value(affixes[0]))
            alternatives.append(Equality().with_values(piece, affixes))
        return any_of(alternatives)

    def with_column(self, left: Column, right: Column) -> Q:
        text, affix = (right, left) if self.swapped else (left, right)
        return Q(lookups.Exact(self._piece(text, as_long_as=affix), affix))

    def _piece(self, text: Column, as_long_as: Column) -> Expression:
        """Of a text that is too short, the piece is too short as well, and so equals no affix."""
        length = Length(Sliceable(as_long_as))
        whole = Sliceable(text)
        if self.at_end:
            return Exactly(Slice(whole, Length(whole) - length + 1))
        return Exactly(Slice(whole, 1, length))

    @property
    def mirrored(self) -> Comparison:
        return replace(self, swapped=not self.swapped)


class InNetwork(Equality):
    """Some address on the left lies in some network on the right.

    In Python and in SQL alike, the networks are text, which is compared with all the networks that
    the address could lie in.
    """

    left_type = ADDRESS

    def as_compared(self, left: list[Any]) -> list[object]:
        networks: list[object] = []
        for address in left:
            networks += networks_around(address)
        return networks


class Containment(Equality):
    """The left set holds every value of the right.

    Its SQL is ``rows_with_all_values`` and ``rows_with_no_value_outside``, in ``row_tests``.
    """

    def in_python(self, left: Values, right: Values) -> bool:
        return set(left).issuperset(right)


# The two operators that compare nothing themselves.
EXISTS = "exists"
ANY = "any"

IN_NETWORK = "in_network"
CONTAINS_ALL = "contains_all"
COMPARISONS: dict[str, Comparison] = {
    "equal": Equality(),
    "not_equal": Equality(negated=True),
    "less_than": Ordering(less=True, or_equal=False),
    "less_or_equal": Ordering(less=True, or_equal=True),
    "greater_than": Ordering(less=False, or_equal=False),
    "greater_or_equal": Ordering(less=False, or_equal=True),
    "starts_with": Affix(at_end=False),
    "ends_with": Affix(at_end=True),
    IN_NETWORK: InNetwork(),
    CONTAINS_ALL: Containment(),
}


def _as_expression(value: object) -> Value:
    """As an expression a value keeps its own type. A lookup on an integer would cut 1.5 to 1."""
    if isinstance(value, Decimal) and abs(value) < 2**63 and value == int(value):
        return Value(int(value))
    return Value(value)
