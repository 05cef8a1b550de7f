"""Whether a rule's conditions hold: for one user and one row, or for all of either as a filter."""

import logging
from collections.abc import Callable, Iterable, Mapping
from datetime import date, datetime
from functools import lru_cache, partial
from typing import Any, TypeAlias

from django.db.models import Q
from django.utils import timezone

from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.registry import Entry
from goiter_authz._core.rule import Rule
from goiter_authz._engine.lists.filter_builder import any_of
from goiter_authz._engine.snapshot.object_relations import Reader
from goiter_authz._languages.conditions import value_types as kinds
from goiter_authz._languages.conditions.comparisons import EXISTS, OPERATORS, some, some_pair
from goiter_authz._languages.conditions.parser import Operand, Test, bind_stored
from goiter_authz._languages.conditions.paths import SERVICE, Route
from goiter_authz._languages.conditions.value_types import Unfit

logger = logging.getLogger("goiter_authz")


class EveryRow:
    """The side that SQL is to range over."""


class SomeRow:
    """The side about which nothing is known."""


Side: TypeAlias = Callable[[Route], list[Any]] | type[EveryRow] | type[SomeRow]


def tests_of(rule: Rule, entry: Entry | None) -> tuple[Test, ...] | None:
    """None if they do not fit the model."""
    tests = bind_stored(rule.conditions, entry.model if entry else None)
    if not isinstance(tests, Unfit):
        return tests
    _report(rule.name, rule.deny, entry.model._meta.label if entry else "no target", str(tests))
    return None


@lru_cache(maxsize=1024)  # once is enough
def _report(name: str, deny: bool, where: str, why: str) -> None:
    outcome = "it denies" if deny else "it allows nothing"
    logger.warning("The conditions of %s do not fit %s, so %s: %s", name, where, outcome, why)


def routes(rules: Iterable[Rule], entry: Entry | None, root: str) -> list[Route]:
    distinct = {rule.conditions: rule for rule in rules if rule.conditions}.values()
    operands = (
        o for rule in distinct for test in tests_of(rule, entry) or () for o in test.operands
    )
    return [each.route for each in operands if each.route and each.path.root == root]


def outcome(
    reader: Reader,
    rule: Rule,
    entry: Entry | None,
    sides: Mapping[str, Side],
    *,
    hopeful: bool = False,
) -> bool | Q:
    """What cannot be told holds for a deny and not for an allow; if ``hopeful``, the reverse."""
    if not rule.conditions:
        return True
    if (tests := tests_of(rule, entry)) is None:
        return rule.deny
    filters, opaque = [], None
    for test in tests:
        sided = [(sides.get(each.path.root), each) for each in test.operands]
        blind = next((each for side, each in sided if side is EveryRow and not each.kind), None)
        if blind and not hopeful:
            opaque = blind
            continue
        if blind or any(side is SomeRow for side, _ in sided):
            result: bool | Q = rule.deny != hopeful
        else:
            try:
                result = _evaluate(reader, test, sides)
            except Unfit as error:
                _report(rule.name, rule.deny, "a value", str(error))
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


def _read(operand: Operand, sides: Mapping[str, Side]) -> Any:
    """An operand's values, its route if SQL ranges over them, or None for the clock."""
    if operand.route is None:
        return None
    side: Any = sides[operand.path.root]
    if side is EveryRow:
        return [] if operand.route.field is SERVICE else operand.route
    return side(operand.route)


def _clock(now: datetime, kind: kinds.Kind) -> date:
    local = timezone.localtime(now, timezone.get_default_timezone()) if now.tzinfo else now
    return local.date() if kind is kinds.DAY else now


def _evaluate(reader: Reader, test: Test, sides: Mapping[str, Side]) -> bool | Q:
    read = [_read(each, sides) for each in test.operands]
    if test.operator == EXISTS:
        found = some(read[0]) if isinstance(read[0], Route) else read[0] != []
        return _unless(not test.literals[0], found)
    seen = (value for each in read if isinstance(each, list) for value in each)
    stand_in = [reader.now] if None in read else [*test.literals, 0]
    kind = test.kind or kinds.kind_of_value(next(seen, stand_in[0]))
    left, *others = ([_clock(reader.now, kind)] if each is None else each for each in read)
    return _compare(test, kind, left, others)


def _compare(test: Test, kind: kinds.Kind, left: Any, others: list[Any]) -> bool | Q:
    operator = OPERATORS[test.operator]
    routes = [each for each in others if isinstance(each, Route)]
    right = [value for each in others if not isinstance(each, Route) for value in each]
    if operator.ordered and not kind.ordered:
        raise Unfit(f"{test.left.path} is {kind.name}, which has no order")
    right = [
        *map(kind.convert, right),
        *(test.literals if test.kind else map(kind.convert, test.literals)),
    ]
    if isinstance(left, Route):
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
