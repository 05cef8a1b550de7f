"""Compares the operands of one condition: in Python where their values are known, else in SQL."""

from collections.abc import Sequence
from datetime import date, datetime
from functools import partial
from typing import NamedTuple, TypeAlias

from django.db.models import Q
from django.utils import timezone

from goiter_authz._languages.conditions.comparisons import (
    COMPARISONS,
    EXISTS,
    Comparison,
    Containment,
)
from goiter_authz._languages.conditions.condition import Condition, Operand
from goiter_authz._languages.conditions.json_values import require_one_kind, require_readable_as
from goiter_authz._languages.conditions.row_tests import (
    ListedPath,
    rows_with_all_values,
    rows_with_float_not_finite,
    rows_with_matching_pair,
    rows_with_no_value_outside,
    rows_with_value,
)
from goiter_authz._languages.conditions.value_types import (
    DAY,
    FLOAT,
    TEXT,
    ConditionError,
    ValueType,
    value_type_of,
)
from goiter_authz._sql.filters import all_of, any_of


class Now(NamedTuple):
    """``context::now``, perhaps moved by a duration. It is a time or a date, as needed."""

    moment: datetime


# An operand is its values, or a path for SQL to follow from each row, or the clock.
OperandValues: TypeAlias = list[object] | ListedPath | Now
# A Q means that the condition holds for the rows that it matches.
Outcome: TypeAlias = bool | Q


def compare_operands(
    condition: Condition, operands: Sequence[OperandValues], value_type: ValueType | None = None
) -> Outcome:
    """Does the condition hold? ``operands`` are in the order of ``condition.operands``.

    Raises ConditionError if the values cannot be compared.
    """
    if condition.operator == EXISTS:
        return _evaluate_exists(condition, operands[0])

    comparison = COMPARISONS[condition.operator]
    value_type = value_type or type_to_compare_in(condition, operands)
    if comparison.ordered and not value_type.ordered:
        raise ConditionError(f"{condition.left.path} is {value_type.name}, which has no order")

    right_paths = []
    right_values = []
    for operand, values in zip(condition.right, operands[1:], strict=True):
        if isinstance(values, ListedPath):
            right_paths.append(values)
        else:
            right_values += _typed_values(condition, operand, values, value_type)
    if condition.value_type is None:
        right_values += [value_type.convert(literal) for literal in condition.literals]
    else:
        right_values += condition.literals  # the parser knew the type, and has converted them

    left = operands[0]
    if not isinstance(left, ListedPath):
        left = _typed_values(condition, condition.left, left, comparison.left_type or value_type)
        left = comparison.as_compared(left)

    if isinstance(comparison, Containment):
        return _contains_all(comparison, left, right_values, right_paths)
    if isinstance(left, ListedPath):
        some_pair_matches = _compare_path(comparison, left, right_values, right_paths)
    else:
        some_pair_matches = _compare_values(comparison, left, right_values, right_paths)

    # "not_equal" holds when no pair of values is equal.
    if comparison.negated:
        return negate(some_pair_matches)
    return some_pair_matches


def unless_not_finite(
    condition: Condition, operands: Sequence[OperandValues], outcome: Outcome, *, otherwise: bool
) -> Outcome:
    """A check cannot compare infinity or NaN, so listed rows with one count as ``otherwise``."""
    if condition.value_type is not FLOAT:
        return outcome
    not_finite = some_holds(
        [
            rows_with_float_not_finite(operand)
            for operand in operands
            if isinstance(operand, ListedPath) and operand.path.value_type is FLOAT
        ]
    )
    if otherwise:
        return some_holds([outcome, not_finite])
    return all_hold([outcome, negate(not_finite)])


def _evaluate_exists(condition: Condition, operand: OperandValues) -> Outcome:
    has_value: Outcome = operand != []
    if isinstance(operand, ListedPath):
        has_value = rows_with_value(operand)

    should_exist = condition.literals[0]
    if should_exist:
        return has_value
    return negate(has_value)


def type_to_compare_in(condition: Condition, operands: Sequence[OperandValues]) -> ValueType:
    """When no operand is a typed field, it is the type of the first value at hand."""
    if condition.value_type is not None:
        return condition.value_type
    for operand in operands:
        if isinstance(operand, list) and operand:
            return value_type_of(operand[0])
    for operand in operands:
        if isinstance(operand, Now):
            return value_type_of(operand.moment)
    if condition.literals:
        return value_type_of(condition.literals[0])
    return value_type_of(0)  # there is nothing to compare, so any ordered type will do


def _typed_values(
    condition: Condition, operand: Operand, values: list[object] | Now, value_type: ValueType
) -> list[object]:
    if isinstance(values, Now):
        values = [_current_time(values.moment, value_type)]
    elif operand.resolved is not None and operand.resolved.is_json:
        if condition.value_type is None:
            require_one_kind(values)
        for value in values:
            require_readable_as(value, value_type)
    elif operand.resolved is not None and operand.value_type is value_type is TEXT:
        # No literal has a NUL character, but some databases store one, and a list compares it.
        return [value if "\0" in str(value) else TEXT.convert(value) for value in values]
    return [value_type.convert(value) for value in values]


def _current_time(now: datetime, value_type: ValueType) -> date:
    """``context::now``. Compared with a date, it is today in the site's own time zone."""
    if value_type is not DAY:
        return now
    if now.tzinfo is None:
        return now.date()
    return timezone.localtime(now, timezone.get_default_timezone()).date()


def _compare_path(
    comparison: Comparison,
    left_path: ListedPath,
    right_values: list[object],
    right_paths: list[ListedPath],
) -> Outcome:
    """The left side is a column of the listed rows:

    <left matches one of the values> OR <left matches right path 1> OR ...
    """
    alternatives = []
    if right_values:
        alternatives.append(_path_matches_values(comparison, left_path, right_values))
    for right_path in right_paths:
        alternatives.append(rows_with_matching_pair(comparison, left_path, right_path))
    return some_holds(alternatives)


def _compare_values(
    comparison: Comparison,
    left_values: list[object],
    right_values: list[object],
    right_paths: list[ListedPath],
) -> Outcome:
    """The left side is known. SQL is needed only for the columns on the right, if there are any."""
    if comparison.in_python(left_values, right_values):
        return True
    if not left_values or not right_paths:
        return False

    # SQL wants the column on the left, so "5 < amount" is asked as "amount > 5".
    mirrored = comparison.mirrored
    return any_of([_path_matches_values(mirrored, path, left_values) for path in right_paths])


def _path_matches_values(comparison: Comparison, path: ListedPath, values: list[object]) -> Q:
    test_of_column = partial(comparison.with_values, values=values)
    return rows_with_value(path, test_of_column)


def _contains_all(
    comparison: Containment,
    left: list[object] | ListedPath,
    right_values: list[object],
    right_paths: list[ListedPath],
) -> Outcome:
    parts: list[Outcome] = [rows_with_no_value_outside(path, left) for path in right_paths]
    if not isinstance(left, ListedPath):
        parts.append(comparison.in_python(left, right_values))
    elif right_values:
        parts.append(rows_with_all_values(left, right_values))
    return all_hold(parts)


def negate(outcome: Outcome) -> Outcome:
    if isinstance(outcome, bool):
        return not outcome
    return ~outcome


def all_hold(outcomes: Sequence[Outcome]) -> Outcome:
    if any(outcome is False for outcome in outcomes):
        return False
    tests = [outcome for outcome in outcomes if isinstance(outcome, Q)]
    return all_of(tests) if tests else True


def some_holds(outcomes: Sequence[Outcome]) -> Outcome:
    if any(outcome is True for outcome in outcomes):
        return True
    tests = [outcome for outcome in outcomes if isinstance(outcome, Q)]
    return any_of(tests) if tests else False
