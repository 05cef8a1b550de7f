"""Decides whether a rule's conditions hold.

A condition has two sides, ``user`` and ``resource``, and the caller says where the values of each
come from. In a check both are known, and the answer is True or False. In a list one side is
``EveryRow``, and the answer can also be a ``Q`` for the rows on which the conditions hold.
"""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias, cast

from django.db.models import Q

from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import Rule
from goiter_authz._engine.rules.condition_operands import OperandValues, compare_operands
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.conditions.parser import Condition, Operand, parse_stored_conditions
from goiter_authz._languages.conditions.paths import SERVICE, ResolvedPath
from goiter_authz._languages.conditions.value_types import ConditionError

logger = logging.getLogger("goiter_authz")


class EveryRow:
    """Marks the side that is being listed. Its values stay in the database, for SQL to compare."""


class UnknownRow:
    """Marks a side about which nothing is known, as in a question about a whole model."""


ValueReader: TypeAlias = Callable[[ResolvedPath], list[object]]
ValueSource: TypeAlias = ValueReader | type[EveryRow] | type[UnknownRow]
ValueSources: TypeAlias = Mapping[str, ValueSource]  # by "user" and "resource"


def evaluate_conditions(
    snapshot: Snapshot,
    rule: Rule,
    config: ModelConfig | None,
    value_sources: ValueSources,
    *,
    optimistic: bool = False,
) -> bool | Q:
    """Do all of the rule's conditions hold? A ``Q`` means that they hold for the rows it matches.

    A condition that is broken, or that needs an ``UnknownRow``, holds for a deny and fails for an
    allow. One that SQL cannot express for ``EveryRow`` raises NotListable.

    If ``optimistic``, those that need an unknown row or that SQL cannot express go the accessor's
    way instead: they hold for an allow and fail for a deny.
    """
    if not rule.conditions:
        return True
    conditions = _parsed_conditions(rule, config)
    if conditions is None:
        return _against_the_accessor(rule)

    row_tests = []
    python_only_operands = []
    for condition in conditions:
        python_only_operand = _python_only_operand(condition, value_sources)
        if python_only_operand is not None and not optimistic:
            # Do not raise yet: if another condition fails, this one makes no difference.
            python_only_operands.append(python_only_operand)
            continue

        outcome: bool | Q
        if python_only_operand is not None or _needs_unknown_row(condition, value_sources):
            outcome = _assumed_outcome(rule, optimistic)
        else:
            outcome = _evaluate_condition(snapshot, rule, condition, value_sources)

        if outcome is False:
            return False
        if outcome is not True:
            row_tests.append(outcome)

    if python_only_operands:
        raise NotListable(
            f"SQL cannot follow {python_only_operands[-1].path} in {rule.name}, since only Python "
            "can read it. Compare a field instead, or check the objects with can_each()."
        )
    if row_tests:
        return Q(*row_tests)
    return True


@dataclass(slots=True)
class ConditionEvaluator:
    """Holds the arguments of ``evaluate_conditions`` that all the rules of one question share."""

    snapshot: Snapshot
    config: ModelConfig | None
    value_sources: ValueSources
    optimistic: bool = False

    def evaluate(self, rule: Rule) -> bool | Q:
        return evaluate_conditions(
            self.snapshot, rule, self.config, self.value_sources, optimistic=self.optimistic
        )


def condition_paths(
    rules: Iterable[Rule], config: ModelConfig | None, root: str
) -> list[ResolvedPath]:
    """The paths from ``root`` ("user" or "resource") that the rules' conditions will read."""
    one_rule_per_text = {rule.conditions: rule for rule in rules if rule.conditions}
    paths = []
    for rule in one_rule_per_text.values():
        conditions = _parsed_conditions(rule, config)
        if conditions is None:
            continue
        for condition in conditions:
            for operand in condition.operands:
                if operand.resolved is not None and operand.path.root == root:
                    paths.append(operand.resolved)
    return paths


def _parsed_conditions(rule: Rule, config: ModelConfig | None) -> tuple[Condition, ...] | None:
    """The rule's conditions, or None, with a warning, if they do not fit the model."""
    model = config.model if config else None
    parsed = parse_stored_conditions(rule.conditions, model)
    if isinstance(parsed, ConditionError):
        subject = model._meta.label if model else "no target"
        _log_misfit_once(rule.name, rule.deny, subject, str(parsed))
        return None
    return parsed


def _python_only_operand(condition: Condition, value_sources: ValueSources) -> Operand | None:
    """The first operand on the listed side that only Python can read, such as a property."""
    for operand in condition.operands:
        if value_sources.get(operand.path.root) is EveryRow and operand.value_type is None:
            return operand
    return None


def _needs_unknown_row(condition: Condition, value_sources: ValueSources) -> bool:
    return any(value_sources.get(operand.path.root) is UnknownRow for operand in condition.operands)


def _assumed_outcome(rule: Rule, optimistic: bool) -> bool:
    """What a condition counts as when it cannot be evaluated."""
    if optimistic:
        return not _against_the_accessor(rule)
    return _against_the_accessor(rule)


def _against_the_accessor(rule: Rule) -> bool:
    """The outcome that grants less: a deny's condition holds, and an allow's fails."""
    return rule.deny


def _evaluate_condition(
    snapshot: Snapshot, rule: Rule, condition: Condition, value_sources: ValueSources
) -> bool | Q:
    try:
        operands = [_read_operand(operand, value_sources) for operand in condition.operands]
        return compare_operands(condition, operands, snapshot.now)
    except ConditionError as error:
        _log_misfit_once(rule.name, rule.deny, "a value", str(error))
        return _against_the_accessor(rule)


def _read_operand(operand: Operand, value_sources: ValueSources) -> OperandValues:
    path = operand.resolved
    if path is None:
        return None  # context::now

    source = value_sources[operand.path.root]
    if source is EveryRow:
        if path.field is SERVICE:
            return []  # only an operator has a service, and no row is an operator
        return path
    read_values = cast(ValueReader, source)  # the caller has ruled out UnknownRow
    return read_values(path)


@lru_cache(maxsize=1024)  # or else every check would repeat the warning
def _log_misfit_once(rule_name: str, deny: bool, subject: str, problem: str) -> None:
    outcome = "it denies" if deny else "it allows nothing"
    logger.warning(
        "The conditions of %s do not fit %s, so %s: %s", rule_name, subject, outcome, problem
    )
