"""Compares the operands of one condition: in Python where their values are known, else in SQL."""

from collections.abc import Sequence
from datetime import date, datetime
from functools import partial
from typing import TypeAlias

from django.db.models import Q
from django.utils import timezone

from goiter_authz._languages.conditions.comparisons import (
    COMPARISONS,
    EXISTS,
    Comparison,
    rows_with_matching_pair,
    rows_with_value,
)
from goiter_authz._languages.conditions.parser import Condition
from goiter_authz._languages.conditions.paths import ResolvedPath
from goiter_authz._languages.conditions.value_types import (
    DAY,
    ConditionError,
    ValueType,
    value_type_of,
)
from goiter_authz._sql.filters import any_of

# An operand is its values, or a path for SQL to follow from each row, or None for context::now.
OperandValues: TypeAlias = list[object] | ResolvedPath | None


def compare_operands(
    condition: Condition, operands: Sequence[OperandValues], now: datetime
) -> bool | Q:
    """Does the condition hold? ``operands`` are in the order of ``condition.operands``.

    Raises ConditionError if the values cannot be compared.
    """
    if condition.operator == EXISTS:
        return _evaluate_exists(condition, operands[0])

    comparison = COMPARISONS[condition.operator]
    value_type = condition.value_type or _infer_value_type(condition, operands, now)
    if comparison.ordered and not value_type.ordered:
        raise ConditionError(f"{condition.left.path} is {value_type.name}, which has no order")

    right_paths = []
    right_values = []
    for operand in operands[1:]:
        if isinstance(operand, ResolvedPath):
            right_paths.append(operand)
        else:
            right_values += _typed_values(operand, value_type, now)
    if condition.value_type is None:
        right_values += [value_type.convert(literal) for literal in condition.literals]
    else:
        right_values += condition.literals  # the parser knew the type, and has converted them

    left = operands[0]
    if isinstance(left, ResolvedPath):
        some_pair_matches = _compare_path(comparison, left, right_values, right_paths)
    else:
        left_values = _typed_values(left, value_type, now)
        some_pair_matches = _compare_values(comparison, left_values, right_values, right_paths)

    # "not_equal" holds when no pair of values is equal.
    if comparison.negated:
        return _negate(some_pair_matches)
    return some_pair_matches


def _evaluate_exists(condition: Condition, operand: OperandValues) -> bool | Q:
    has_value: bool | Q
    if isinstance(operand, ResolvedPath):
        has_value = rows_with_value(operand)
    elif operand is None:
        has_value = True  # there is always a time
    else:
        has_value = operand != []

    should_exist = condition.literals[0]
    if should_exist:
        return has_value
    return _negate(has_value)


def _infer_value_type(
    condition: Condition, operands: Sequence[OperandValues], now: datetime
) -> ValueType:
    """The type to compare in when no operand is a typed field: that of the first value at hand."""
    for operand in operands:
        if isinstance(operand, list) and operand:
            return value_type_of(operand[0])
    if None in operands:
        return value_type_of(now)
    if condition.literals:
        return value_type_of(condition.literals[0])
    return value_type_of(0)  # there is nothing to compare, so any ordered type will do


def _typed_values(
    values: list[object] | None, value_type: ValueType, now: datetime
) -> list[object]:
    if values is None:
        values = [_current_time(now, value_type)]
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
    left_path: ResolvedPath,
    right_values: list[object],
    right_paths: list[ResolvedPath],
) -> bool | Q:
    """The left side is a column of the listed rows:

    <left matches one of the values> OR <left matches right path 1> OR ...
    """
    alternatives = []
    if right_values:
        alternatives.append(_path_matches_values(comparison, left_path, right_values))
    for right_path in right_paths:
        alternatives.append(rows_with_matching_pair(comparison, left_path, right_path))
    if not alternatives:
        return False
    return any_of(alternatives)


def _compare_values(
    comparison: Comparison,
    left_values: list[object],
    right_values: list[object],
    right_paths: list[ResolvedPath],
) -> bool | Q:
    """The left side is known. SQL is needed only for the columns on the right, if there are any."""
    if comparison.in_python(left_values, right_values):
        return True
    if not left_values or not right_paths:
        return False

    # SQL wants the column on the left, so "5 < amount" is asked as "amount > 5".
    mirrored = comparison.mirrored
    return any_of([_path_matches_values(mirrored, path, left_values) for path in right_paths])


def _path_matches_values(comparison: Comparison, path: ResolvedPath, values: list[object]) -> Q:
    test_of_column = partial(comparison.with_values, values=values)
    return rows_with_value(path, test_of_column)


def _negate(outcome: bool | Q) -> bool | Q:
    if isinstance(outcome, bool):
        return not outcome
    return ~outcome
