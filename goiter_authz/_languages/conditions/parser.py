"""Parses a rule's conditions, and checks them against the models.

    [{"equal": {"resource::status": ["draft", "sent"]}, "less_than": {...}}, ...]

The list holds blocks, a block holds operators, and an operator holds paths with their values. Each
path with its values is one ``Condition``, and all of them must hold. The operator ``any`` holds
a path and blocks of its own instead.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from django.db.models import Model

from goiter_authz._core.registry import registry_listeners
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.conditions.addresses import ADDRESS, canonical_network
from goiter_authz._languages.conditions.comparisons import (
    ANY,
    COMPARISONS,
    CONTAINS_ALL,
    EXISTS,
    IN_NETWORK,
)
from goiter_authz._languages.conditions.condition import (
    NOW_PATH,
    AnyCondition,
    Condition,
    Operand,
    RuleCondition,
)
from goiter_authz._languages.conditions.context_names import NOW, WEEKDAY, type_of_context
from goiter_authz._languages.conditions.durations import parse_duration
from goiter_authz._languages.conditions.paths import (
    CONTEXT,
    ITEM,
    USER,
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

# An IPv6 address has double colons too, so beside one a path must start with its proper word.
_PATH_BESIDE_ADDRESS = re.compile(r"(user|resource|item|context)\b")


class ConditionErrors(ConditionError):
    """Everything that is wrong with some conditions."""

    def __init__(self, problems: list[str]) -> None:
        super().__init__(" ".join(problems))
        self.problems = problems


class _Models(NamedTuple):
    """What ``resource`` and ``item`` stand for."""

    resource: type[Model] | None
    item: type[Model] | None = None


def parse_conditions(blocks: object, model: type[Model] | None) -> tuple[RuleCondition, ...]:
    """The conditions for a resource of this model. Raises ``ConditionErrors``."""
    problems: list[str] = []
    conditions = _parse_blocks(blocks, _Models(model), problems)
    if sum(len(condition.comparisons) for condition in conditions) > MAX_CONDITIONS:
        problems.append(f"A rule has at most {MAX_CONDITIONS} conditions.")
    if problems:
        raise ConditionErrors([problem.replace("?.", "?") for problem in problems])
    return tuple(conditions)


def _parse_blocks(blocks: object, models: _Models, problems: list[str]) -> list[RuleCondition]:
    conditions: list[RuleCondition] = []
    for operator, left, right in _comparisons_in(blocks, problems):
        try:
            if operator == ANY:
                conditions.append(_parse_any(left, right, models, problems))
            else:
                conditions.append(_parse_condition(operator, left, right, models))
        except ConditionError as error:
            problems.append(f"{operator} {left!r:.80}: {error}".rstrip(".") + ".")
    return conditions


@lru_cache(maxsize=16384)
def parse_stored_conditions(
    text: str, model: type[Model] | None
) -> tuple[RuleCondition, ...] | ConditionError:
    """Parse a stored rule's JSON. The error is returned, not raised, so that it is cached too."""
    try:
        return parse_conditions(json.loads(text), model)
    except ConditionError as error:
        return error.with_traceback(None)


registry_listeners.append(parse_stored_conditions.cache_clear)


def _comparisons_in(blocks: object, problems: list[str]) -> Iterator[tuple[str, object, object]]:
    """Each operator with its left and right side. What is malformed is added to ``problems``."""
    operators = [*COMPARISONS, EXISTS, ANY]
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
            elif operator == ANY:
                if isinstance(pairs, Mapping) and set(pairs) == {"path", "conditions"}:
                    yield operator, pairs["path"], pairs["conditions"]
                else:
                    problems.append(f"{ANY} takes exactly the keys 'path' and 'conditions'.")
            elif not isinstance(pairs, Mapping) or not pairs:
                problems.append(f"{operator} needs paths with their values, {_EXAMPLE}.")
            else:
                for left, right in pairs.items():
                    yield operator, left, right


def _parse_any(
    path_text: object, blocks: object, models: _Models, problems: list[str]
) -> AnyCondition:
    if models.item is not None:
        raise ConditionError("one 'any' cannot stand inside another")
    operand = _parse_operand(path_text, models)
    rows = None
    if operand.resolved is not None:
        with suppress(ConditionError):
            rows = resolve_path(operand.resolved.model, (*operand.path.steps, "pk"))
    if rows is None or rows.rest or not rows.hops:
        raise ConditionError("its path must end at a relation, as 'user::groups' does")
    if blocks in ([], ()):
        raise ConditionError("it needs a condition. To ask for any row at all, use 'exists'")

    comparisons: list[Condition] = []
    item_paths = []
    for condition in _parse_blocks(blocks, models._replace(item=rows.end_model), problems):
        comparisons += condition.comparisons
        for inner in condition.operands:
            if inner.path.root == ITEM and inner.resolved is not None:
                item_paths.append(inner.resolved)
    return AnyCondition(
        operand.path, rows._replace(item_paths=tuple(item_paths)), tuple(comparisons)
    )


def _parse_condition(
    operator: str, left_side: object, right_side: object, models: _Models
) -> Condition:
    left = _parse_operand(left_side, models)
    values = _as_values(right_side)
    if operator == EXISTS:
        if len(values) != 1:
            raise ConditionError("it takes [true] or [false]")
        return Condition(operator, left, (), (BOOL.convert(values[0]),), None)
    if operator == CONTAINS_ALL and not values:
        raise ConditionError("it needs a value, or it would always hold")

    takes_addresses = operator == IN_NETWORK or left.value_type is ADDRESS
    right, written_literals = _split_values(values, models, takes_addresses)
    if operator == IN_NETWORK:
        return _parse_in_network(left, right, written_literals)

    comparison = COMPARISONS[operator]
    value_type = _common_type([left, *right])
    if comparison.needs_text:
        if value_type not in (TEXT, None):
            raise ConditionError(f"it compares text, and this is {value_type.name}")
        value_type = TEXT
    refuse_unclear_list(right_side, is_ordered=comparison.ordered)
    literals = tuple(_parse_literal(value, left, value_type) for value in written_literals)
    if value_type is None:
        return Condition(operator, left, right, literals, None)
    if comparison.ordered and not value_type.ordered:
        raise ConditionError(f"only numbers and times have an order, and this is {value_type.name}")
    converted = tuple(value_type.convert(literal) for literal in literals)
    if left.resolved and left.value_type is value_type:
        for literal in converted:
            require_field_can_hold(left.resolved.end, literal)
    if left.context_name == WEEKDAY and any(day not in range(1, 8) for day in converted):
        raise ConditionError("a weekday is a whole number from 1, for Monday, to 7")
    return Condition(operator, left, right, converted, value_type)


def _split_values(
    values: list[object], models: _Models, takes_addresses: bool
) -> tuple[tuple[Operand, ...], list[object]]:
    """The operands among a right side's values, and the literals as they are written."""
    operands = []
    literals = []
    for value in values:
        is_operand = is_path(value, has_item=models.item is not None)
        if is_operand and takes_addresses:
            is_operand = bool(_PATH_BESIDE_ADDRESS.match(str(value)))

        if is_operand:
            operands.append(_parse_operand(value, models))
        elif isinstance(value, Mapping) and list(value) == [NOW]:
            operands.append(Operand(NOW_PATH, None, parse_duration(value[NOW]), str(value[NOW])))
        elif isinstance(value, Mapping) and list(value) == ["literal"]:
            literals.append(value["literal"])  # the way to write text that looks like a path
        else:
            literals.append(value)
    if len(operands) > MAX_PATHS:
        raise ConditionError(f"a condition lists at most {MAX_PATHS} paths")
    return tuple(operands), literals


def _parse_in_network(
    left: Operand, right: tuple[Operand, ...], literals: list[object]
) -> Condition:
    if left.value_type not in (ADDRESS, TEXT, None):
        raise ConditionError(f"it needs an IP address, and this is {left.value_type.name}")
    for operand in right:
        if operand.value_type not in (TEXT, None):
            raise ConditionError(f"a network is text, but {operand.path} is not")
    networks = tuple(canonical_network(literal) for literal in literals)
    return Condition(IN_NETWORK, left, right, networks, TEXT)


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


def _parse_operand(text: object, models: _Models) -> Operand:
    path = parse_path(text)
    if path.root == CONTEXT:
        type_of_context(path.steps[0])  # raises unless the name is known
        return Operand(path)
    if path.root == USER:
        return Operand(path, resolve_user_path(user_model(), path.steps))
    if path.root == ITEM:
        if models.item is None:
            raise ConditionError("only the conditions inside an 'any' have an item")
        return Operand(path, resolve_path(models.item, path.steps))
    if models.resource is None:
        raise ConditionError("a check with no target has no resource")
    return Operand(path, resolve_path(models.resource, path.steps))


def _parse_literal(value: object, left: Operand, value_type: ValueType | None) -> JsonScalar:
    if value_type is ADDRESS:
        return str(ADDRESS.convert(value))
    refuse_unclear_literal(value, left.resolved.end if left.resolved else None, value_type)
    if value_type is TEXT:
        value = as_written(value)
    return as_json(value)


def _common_type(operands: list[Operand]) -> ValueType | None:
    """The one type that the operands are compared as, or None if only their values can tell."""
    by_type = {operand.value_type: operand for operand in operands if operand.value_type}
    field_types = {
        operand.value_type for operand in operands if operand.value_type and not operand.is_now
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
