"""Turns a condition on a JSON field of the listed rows into SQL.

Whether such a condition can be evaluated, and in which type, differs from row to row. So the rows
are split into cases, and a row that falls into none cannot be evaluated.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from django.db.models import Q

from goiter_authz._engine.rules.condition_operands import (
    OperandValues,
    Outcome,
    all_hold,
    compare_operands,
    negate,
    some_holds,
    type_to_compare_in,
)
from goiter_authz._languages.conditions.comparisons import EXISTS
from goiter_authz._languages.conditions.condition import Condition
from goiter_authz._languages.conditions.json_values import (
    JSON_KINDS,
    LISTABLE_TYPES,
    is_dead_end,
    is_of_kind,
    is_readable_as,
)
from goiter_authz._languages.conditions.paths import Path
from goiter_authz._languages.conditions.row_tests import ListedPath, rows_with_json_value
from goiter_authz._languages.conditions.value_types import BOOL, NUMBER, TEXT, ConditionError

_SAMPLE_VALUES = {TEXT: "", NUMBER: 0, BOOL: True}


class PythonOnly(Exception):
    """SQL cannot follow this path."""

    def __init__(self, path: Path) -> None:
        self.path = path


class _Case(NamedTuple):
    rows: Q
    outcome: Outcome


def compare_listed_json(
    condition: Condition, operands: Sequence[OperandValues], position: int, *, otherwise: bool
) -> Outcome:
    """``operands[position]`` is the JSON. Rows that cannot be evaluated count as ``otherwise``."""
    cases = list(_cases(condition, operands, position))
    if otherwise:
        return negate(some_holds([all_hold([rows, negate(holds)]) for rows, holds in cases]))
    return some_holds([all_hold([rows, holds]) for rows, holds in cases])


def _cases(
    condition: Condition, operands: Sequence[OperandValues], position: int
) -> Iterator[_Case]:
    listed = operands[position]
    assert isinstance(listed, ListedPath)

    def with_json_as(operand: OperandValues) -> list[OperandValues]:
        return [*operands[:position], operand, *operands[position + 1 :]]

    has_value = rows_with_json_value(listed, ~is_of_kind("null"))
    if condition.operator == EXISTS:
        has_no_dead_end = ~rows_with_json_value(listed, is_dead_end())
        yield _Case(has_no_dead_end, has_value if condition.literals[0] else ~has_value)
        return

    if condition.value_type is not None:
        all_readable = ~rows_with_json_value(listed, ~is_readable_as(condition.value_type))
        typed = listed._replace(json_type=condition.value_type)
        yield _Case(all_readable, compare_operands(condition, with_json_as(typed)))
        return

    # No field gives the type, so a check goes by the values: none, or all of one JSON type.
    with suppress(ConditionError):
        yield _Case(~has_value, compare_operands(condition, with_json_as([])))
    for json_type, kind in JSON_KINDS.items():
        with suppress(ConditionError):
            value_type = type_to_compare_in(condition, with_json_as([_SAMPLE_VALUES[json_type]]))
            if value_type not in LISTABLE_TYPES:
                raise PythonOnly(condition.operands[position].path)
            fits = is_of_kind(kind) & is_readable_as(value_type)
            typed = listed._replace(json_type=value_type)
            outcome = compare_operands(condition, with_json_as(typed), value_type)
            yield _Case(has_value & ~rows_with_json_value(listed, ~fits), outcome)
