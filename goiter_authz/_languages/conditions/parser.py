"""Reads conditions as they are written, and lays them over the models."""

import json
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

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
    route,
    user_route,
)
from goiter_authz._languages.conditions.value_types import (
    BOOL,
    DAY,
    FLOAT,
    MOMENT,
    NUMBER,
    ConditionError,
    ValueType,
    as_json,
    require_room,
)

MAX_TESTS = 100
MAX_VALUES = 10_000


class Operand(NamedTuple):
    path: Path
    route: ResolvedPath | None  # None for the clock

    @property
    def kind(self) -> ValueType | None:
        return self.route.kind if self.route else MOMENT


class Condition(NamedTuple):
    """One key of a block, with its literals in the type of the fields that it compares."""

    operator: str
    left: Operand
    right: tuple[Operand, ...]
    literals: tuple[Any, ...]
    kind: ValueType | None  # None until the values are seen

    @property
    def operands(self) -> tuple[Operand, ...]:
        return (self.left, *self.right)

    def as_json(self) -> dict[str, Any]:
        values = [as_json(each) for each in self.literals]
        values = [{"literal": each} if is_path(each) else each for each in values]
        return {self.operator: {str(self.left.path): [str(r.path) for r in self.right] + values}}


class ConditionErrors(ConditionError):
    """Everything that is wrong with some conditions."""

    def __init__(self, problems: list[str]) -> None:
        super().__init__(" ".join(problems))
        self.problems = problems


def parse_conditions(conditions: object, model: type[Model] | None) -> tuple[Condition, ...]:
    """The tests, all of which must hold, for a resource of this model."""
    tests, problems = [], list[str]()
    for operator, key, values in _entries(conditions, problems):
        try:
            tests.append(_test(operator, key, values, model))
        except ConditionError as error:
            problems.append(f"{operator} {key!r:.80}: {error}".rstrip(".") + ".")
    if len(tests) > MAX_TESTS:
        problems.append(f"A rule has at most {MAX_TESTS} conditions.")
    if problems:
        raise ConditionErrors([each.replace("?.", "?") for each in problems])
    return tuple(tests)


@lru_cache(maxsize=16384)
def parse_stored_conditions(
    text: str, model: type[Model] | None
) -> tuple[Condition, ...] | ConditionError:
    try:
        return parse_conditions(json.loads(text), model)
    except ConditionError as error:
        return error.with_traceback(None)


registry_listeners.append(parse_stored_conditions.cache_clear)


def _entries(conditions: object, problems: list[str]) -> Iterator[tuple[str, object, object]]:
    known = [*COMPARISONS, EXISTS]
    example = 'such as {"equal": {"resource::status": ["draft"]}}'
    for block in conditions if isinstance(conditions, list | tuple) else [conditions]:
        if not isinstance(block, Mapping) or not block:
            problems.append(f"{block!r:.80} is not a block {example}.")
            continue
        for operator, pairs in block.items():
            if operator not in known:
                hint = did_you_mean(operator, known) or f" The operators are {', '.join(known)}."
                problems.append(f"{operator!r:.80} is not an operator.{hint}")
            elif not isinstance(pairs, Mapping) or not pairs:
                problems.append(f"{operator} needs paths with their values, {example}.")
            else:
                yield from ((operator, key, values) for key, values in pairs.items())


def _operand(text: object, model: type[Model] | None) -> Operand:
    path = parse_path(text)
    if path.root == CONTEXT:
        return Operand(path, None)
    if path.root == USER:
        return Operand(path, user_route(user_model(), path.steps))
    if model is None:
        raise ConditionError("a check with no target has no resource")
    return Operand(path, route(model, path.steps))


def _literal(value: object) -> Any:
    if isinstance(value, Mapping) and list(value) == ["literal"]:
        value = value["literal"]
    return as_json(value)


def _test(operator: str, key: object, given: Any, model: type[Model] | None) -> Condition:
    left = _operand(key, model)
    values = list(given) if isinstance(given, list | tuple) else [given]
    if isinstance(given, set | frozenset):
        values = sorted(given, key=repr)
    if len(values) > MAX_VALUES:
        raise ConditionError(f"a condition lists at most {MAX_VALUES:,} values")
    if operator == EXISTS:
        if len(values) != 1:
            raise ConditionError("it takes [true] or [false]")
        return Condition(operator, left, (), (BOOL.convert(values[0]),), None)
    right = tuple(_operand(each, model) for each in values if is_path(each))
    if len(right) > MAX_TESTS:
        raise ConditionError(f"a condition lists at most {MAX_TESTS} paths")
    literals = [_literal(each) for each in values if not is_path(each)]
    if kind := _common_kind([left, *right]):
        if COMPARISONS[operator].ordered and not kind.ordered:
            raise ConditionError(f"only numbers and times have an order, and this is {kind.name}")
        literals = [kind.convert(each) for each in literals]
        for each in literals if left.route and left.kind is kind else ():
            require_room(left.route and left.route.end, each)
    return Condition(operator, left, right, tuple(literals), kind)


def _common_kind(operands: list[Operand]) -> ValueType | None:
    found = {each.kind: each for each in operands if each.kind}
    if not any(each.route for each in operands if each.kind) and not all(e.kind for e in operands):
        return None  # an attribute beside the clock may be a time or a date
    if FLOAT in found:
        found.pop(NUMBER, None)
    # Beside a date, the clock stands for today.
    if DAY in found and not any(each.route and each.kind is MOMENT for each in operands):
        found.pop(MOMENT, None)
    if len(found) > 1:
        first, second, *_ = (f"{each.path} is {kind.name}" for kind, each in found.items())
        raise ConditionError(
            f'{first}, but {second}. If text was meant, write {{"literal": "..."}}'
        )
    return next(iter(found), None)
