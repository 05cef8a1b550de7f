"""Parses a rule's conditions, and checks them against the models.

    [{"equal": {"resource::status": ["draft", "sent"]}, "less_than": {...}}, ...]

The list holds blocks, a block holds operators, and an operator holds paths with their values. Each
path with its values is one ``Condition``, and all of them must hold.
"""

import json
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from django.db.models import Model

from goiter_authz._core.registry import registry_listeners
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.conditions.comparisons import COMPARISONS, EXISTS
from goiter_authz._languages.conditions.paths import (
    CONTEXT,
    USER,
    Path,
    ResolvedPath,
    is_path,
    parse_path,
    resolve_path,
    resolve_user_path,
)
from goiter_authz._languages.conditions.slips import refuse_unclear_list, refuse_unclear_literal
from goiter_authz._languages.conditions.value_types import (
    BOOL,
    DAY,
    FLOAT,
    MOMENT,
    NUMBER,
    TEXT,
    ConditionError,
    JsonScalar,
    ValueType,
    as_json,
    require_field_can_hold,
)
from goiter_authz._languages.written_values import as_written

MAX_CONDITIONS = 100
MAX_PATHS = 100
MAX_VALUES = 10_000

_EXAMPLE = 'such as {"equal": {"resource::status": ["draft"]}}'

ConditionJson: TypeAlias = dict[str, dict[str, list[object]]]


class Operand(NamedTuple):
    """A path in a condition, as written and as matched to a model."""

    path: Path
    resolved: ResolvedPath | None  # None for context::now

    @property
    def value_type(self) -> ValueType | None:
        if self.resolved is None:
            return MOMENT
        return self.resolved.value_type


class Condition(NamedTuple):
    """One comparison. Its right side is the values of some paths, together with the literals."""

    operator: str
    left: Operand
    right: tuple[Operand, ...]
    literals: tuple[object, ...]
    value_type: ValueType | None  # the literals have this type; None where only the values can tell

    @property
    def operands(self) -> tuple[Operand, ...]:
        return (self.left, *self.right)

    def as_json(self) -> ConditionJson:
        """The block that a rule stores for this condition."""
        values: list[object] = [str(operand.path) for operand in self.right]
        for literal in self.literals:
            value = as_json(literal)
            values.append({"literal": value} if is_path(value) else value)
        return {self.operator: {str(self.left.path): values}}


class ConditionErrors(ConditionError):
    """Everything that is wrong with some conditions."""

    def __init__(self, problems: list[str]) -> None:
        super().__init__(" ".join(problems))
        self.problems = problems


def parse_conditions(blocks: object, model: type[Model] | None) -> tuple[Condition, ...]:
    """The conditions for a resource of this model. Raises ``ConditionErrors``."""
    conditions = []
    problems: list[str] = []
    for operator, left, right in _comparisons_in(blocks, problems):
        try:
            conditions.append(_parse_condition(operator, left, right, model))
        except ConditionError as error:
            problems.append(f"{operator} {left!r:.80}: {error}".rstrip(".") + ".")
    if len(conditions) > MAX_CONDITIONS:
        problems.append(f"A rule has at most {MAX_CONDITIONS} conditions.")
    if problems:
        raise ConditionErrors([problem.replace("?.", "?") for problem in problems])
    return tuple(conditions)


@lru_cache(maxsize=16384)
def parse_stored_conditions(
    text: str, model: type[Model] | None
) -> tuple[Condition, ...] | ConditionError:
    """Parse a stored rule's JSON. The error is returned, not raised, so that it is cached too."""
    try:
        return parse_conditions(json.loads(text), model)
    except ConditionError as error:
        return error.with_traceback(None)


registry_listeners.append(parse_stored_conditions.cache_clear)


def _comparisons_in(blocks: object, problems: list[str]) -> Iterator[tuple[str, object, object]]:
    """Each operator with its left and right side. What is malformed is added to ``problems``."""
    operators = [*COMPARISONS, EXISTS]
    if not isinstance(blocks, list | tuple):
        blocks = [blocks]
    for block in blocks:
        if not isinstance(block, Mapping) or not block:
            problems.append(f"{block!r:.80} is not a block {_EXAMPLE}.")
            continue
        for operator, pairs in block.items():
            if operator not in operators:
                hint = did_you_mean(operator, operators)
                if not hint:
                    hint = f" The operators are {', '.join(operators)}."
                problems.append(f"{operator!r:.80} is not an operator.{hint}")
            elif not isinstance(pairs, Mapping) or not pairs:
                problems.append(f"{operator} needs paths with their values, {_EXAMPLE}.")
            else:
                for left, right in pairs.items():
                    yield operator, left, right


def _parse_condition(
    operator: str, left_side: object, right_side: object, model: type[Model] | None
) -> Condition:
    left = _parse_operand(left_side, model)
    values = _as_values(right_side)
    if operator == EXISTS:
        if len(values) != 1:
            raise ConditionError("it takes [true] or [false]")
        return Condition(operator, left, (), (BOOL.convert(values[0]),), None)

    right = tuple(_parse_operand(value, model) for value in values if is_path(value))
    if len(right) > MAX_PATHS:
        raise ConditionError(f"a condition lists at most {MAX_PATHS} paths")

    value_type = _common_type([left, *right])
    refuse_unclear_list(right_side, is_ordered=COMPARISONS[operator].ordered)
    literals = tuple(
        _parse_literal(value, left, value_type) for value in values if not is_path(value)
    )
    if value_type is None:
        return Condition(operator, left, right, literals, None)
    if COMPARISONS[operator].ordered and not value_type.ordered:
        raise ConditionError(f"only numbers and times have an order, and this is {value_type.name}")
    converted = tuple(value_type.convert(literal) for literal in literals)
    if left.resolved and left.value_type is value_type:
        for literal in converted:
            require_field_can_hold(left.resolved.end, literal)
    return Condition(operator, left, right, converted, value_type)


def _as_values(right_side: object) -> list[object]:
    if isinstance(right_side, list | tuple):
        values = list(right_side)
    elif isinstance(right_side, set | frozenset):
        values = sorted(right_side, key=repr)  # so that equal rules are stored alike
    else:
        values = [right_side]
    if len(values) > MAX_VALUES:
        raise ConditionError(f"a condition lists at most {MAX_VALUES:,} values")
    return values


def _parse_operand(text: object, model: type[Model] | None) -> Operand:
    path = parse_path(text)
    if path.root == CONTEXT:
        return Operand(path, None)
    if path.root == USER:
        return Operand(path, resolve_user_path(user_model(), path.steps))
    if model is None:
        raise ConditionError("a check with no target has no resource")
    return Operand(path, resolve_path(model, path.steps))


def _parse_literal(value: object, left: Operand, value_type: ValueType | None) -> JsonScalar:
    """``{"literal": "a::b"}`` is the way to write text that looks like a path."""
    if isinstance(value, Mapping) and list(value) == ["literal"]:
        value = value["literal"]
    refuse_unclear_literal(value, left.resolved.end if left.resolved else None, value_type)
    if value_type is TEXT:
        value = as_written(value)
    return as_json(value)


def _common_type(operands: list[Operand]) -> ValueType | None:
    """The one type that the operands are compared as, or None if only their values can tell."""
    by_type = {operand.value_type: operand for operand in operands if operand.value_type}
    field_types = {
        operand.value_type for operand in operands if operand.resolved and operand.value_type
    }
    has_attribute = any(operand.value_type is None for operand in operands)
    if has_attribute and not field_types:
        return None  # even beside context::now, since an attribute may be a time or a date

    if FLOAT in by_type:
        by_type.pop(NUMBER, None)
    if DAY in by_type and MOMENT not in field_types:
        by_type.pop(MOMENT, None)  # beside a date, context::now stands for today
    if len(by_type) > 1:
        descriptions = [
            f"{operand.path} is {value_type.name}" for value_type, operand in by_type.items()
        ]
        raise ConditionError(
            f"{descriptions[0]}, but {descriptions[1]}. If text was meant, write "
            '{"literal": "..."}'
        )
    return next(iter(by_type))
