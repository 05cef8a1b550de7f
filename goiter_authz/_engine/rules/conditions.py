"""Whether a rule's conditions hold: for one user and one row, or for all of either as a filter."""

import logging
from collections.abc import Callable, Iterable, Mapping
from datetime import date, datetime
from functools import lru_cache, partial
from typing import Any, TypeAlias

from django.db.models import Q
from django.utils import timezone

from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.registry import ModelConfig
from goiter_authz._core.rule import Rule
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.conditions.comparisons import COMPARISONS, EXISTS, some, some_pair
from goiter_authz._languages.conditions.parser import Condition, Operand, parse_stored_conditions
from goiter_authz._languages.conditions.paths import SERVICE, ResolvedPath
from goiter_authz._languages.conditions.value_types import (
    DAY,
    ConditionError,
    ValueType,
    kind_of_value,
)
from goiter_authz._sql.filters import any_of

logger = logging.getLogger("goiter_authz")


class EveryRow:
    """The side that SQL is to range over."""


class UnknownRow:
    """The side about which nothing is known."""


ValueSource: TypeAlias = Callable[[ResolvedPath], list[Any]] | type[EveryRow] | type[UnknownRow]


def tests_of(rule: Rule, config: ModelConfig | None) -> tuple[Condition, ...] | None:
    """None if they do not fit the model."""
    tests = parse_stored_conditions(rule.conditions, config.model if config else None)
    if not isinstance(tests, ConditionError):
        return tests
    _log_misfit_once(
        rule.name, rule.deny, config.model._meta.label if config else "no target", str(tests)
    )
    return None


@lru_cache(maxsize=1024)  # once is enough
def _log_misfit_once(name: str, deny: bool, where: str, why: str) -> None:
    outcome = "it denies" if deny else "it allows nothing"
    logger.warning("The conditions of %s do not fit %s, so %s: %s", name, where, outcome, why)


def condition_paths(
    rules: Iterable[Rule], config: ModelConfig | None, root: str
) -> list[ResolvedPath]:
    distinct = {rule.conditions: rule for rule in rules if rule.conditions}.values()
    operands = (
        o for rule in distinct for test in tests_of(rule, config) or () for o in test.operands
    )
    return [each.route for each in operands if each.route and each.path.root == root]


def evaluate_conditions(
    snapshot: Snapshot,
    rule: Rule,
    config: ModelConfig | None,
    sides: Mapping[str, ValueSource],
    *,
    optimistic: bool = False,
) -> bool | Q:
    """What cannot be told holds for a deny and not for an allow; if ``optimistic``, the reverse."""
    if not rule.conditions:
        return True
    if (tests := tests_of(rule, config)) is None:
        return rule.deny
    filters, opaque = [], None
    for test in tests:
        sided = [(sides.get(each.path.root), each) for each in test.operands]
        blind = next((each for side, each in sided if side is EveryRow and not each.kind), None)
        if blind and not optimistic:
            opaque = blind
            continue
        if blind or any(side is UnknownRow for side, _ in sided):
            result: bool | Q = rule.deny != optimistic
        else:
            try:
                result = _evaluate(snapshot, test, sides)
            except ConditionError as error:
                _log_misfit_once(rule.name, rule.deny, "a value", str(error))
                result = rule.deny
        if result is False:
            return False
        filters += [] if result is True else [result]
    if opaque:
        raise NotListable(
            f"SQL cannot follow {opaque.path} in {rule.name}, since only Python can read it. "
            "Compare a field instead, or check the objects with can_each()."
        )
    return Q(*filters) if filters else True


def _read(operand: Operand, sides: Mapping[str, ValueSource]) -> Any:
    """An operand's values, its route if SQL ranges over them, or None for the clock."""
    if operand.route is None:
        return None
    side: Any = sides[operand.path.root]
    if side is EveryRow:
        return [] if operand.route.field is SERVICE else operand.route
    return side(operand.route)


def _clock(now: datetime, kind: ValueType) -> date:
    local = timezone.localtime(now, timezone.get_default_timezone()) if now.tzinfo else now
    return local.date() if kind is DAY else now


def _evaluate(snapshot: Snapshot, test: Condition, sides: Mapping[str, ValueSource]) -> bool | Q:
    read = [_read(each, sides) for each in test.operands]
    if test.operator == EXISTS:
        found = some(read[0]) if isinstance(read[0], ResolvedPath) else read[0] != []
        return _unless(not test.literals[0], found)
    seen = (value for each in read if isinstance(each, list) for value in each)
    stand_in = [snapshot.now] if None in read else [*test.literals, 0]
    kind = test.kind or kind_of_value(next(seen, stand_in[0]))
    left, *others = ([_clock(snapshot.now, kind)] if each is None else each for each in read)
    return _compare(test, kind, left, others)


def _compare(test: Condition, kind: ValueType, left: Any, others: list[Any]) -> bool | Q:
    operator = COMPARISONS[test.operator]
    routes = [each for each in others if isinstance(each, ResolvedPath)]
    right = [value for each in others if not isinstance(each, ResolvedPath) for value in each]
    if operator.ordered and not kind.ordered:
        raise ConditionError(f"{test.left.path} is {kind.name}, which has no order")
    right = [
        *map(kind.convert, right),
        *(test.literals if test.kind else map(kind.convert, test.literals)),
    ]
    if isinstance(left, ResolvedPath):
        found = [some(left, partial(operator.with_values, values=right))] if right else []
        found += [some_pair(operator, left, route) for route in routes]
    else:
        left = [kind.convert(each) for each in left]
        if operator.in_python(left, right):
            return not operator.negated
        passes = partial(operator.mirrored.with_values, values=left)
        found = [some(route, passes) for route in routes] if left else []
    return _unless(operator.negated, any_of(found) if found else False)


def _unless(negated: bool, result: bool | Q) -> bool | Q:
    if isinstance(result, bool):
        return result != negated
    return ~result if negated else result
