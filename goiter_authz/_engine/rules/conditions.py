"""Decides whether a rule's conditions hold.

A condition has two sides, ``user`` and ``resource``, and the caller says where the values of each
come from. In a check both are known, and the answer is True or False. In a list one side is
``EveryRow``, and the answer can also be a ``Q`` for the rows on which the conditions hold.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from django.db.models import Q

from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import Rule
from goiter_authz._engine.rules.condition_evaluation import (
    EveryRow,
    RuleEvaluation,
    UnknownRow,
    ValueSource,
    ValueSources,
    log_misfit_once,
)
from goiter_authz._engine.rules.condition_json import PythonOnly
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.conditions.condition import RuleCondition
from goiter_authz._languages.conditions.parser import parse_stored_conditions
from goiter_authz._languages.conditions.paths import ResolvedPath
from goiter_authz._languages.conditions.value_types import ConditionError

__all__ = [
    "ConditionEvaluator",
    "EveryRow",
    "UnknownRow",
    "ValueSource",
    "condition_paths",
    "evaluate_conditions",
]


def evaluate_conditions(
    snapshot: Snapshot,
    rule: Rule,
    config: ModelConfig | None,
    value_sources: ValueSources,
    *,
    optimistic: bool = False,
) -> bool | Q:
    """Do all of the rule's conditions hold? A ``Q`` means that they hold for the rows it matches.

    A condition that is broken, or that needs an ``UnknownRow`` or a missing context value, holds
    for a deny and fails for an allow. One that SQL cannot express for ``EveryRow`` raises
    NotListable.

    If ``optimistic``, those that need an unknown row or that SQL cannot express go the accessor's
    way instead: they hold for an allow and fail for a deny.
    """
    if not rule.conditions:
        return True
    conditions = _parsed_conditions(rule, config)
    if conditions is None:
        return rule.deny

    evaluation = RuleEvaluation(snapshot, rule, value_sources, optimistic)
    row_tests = []
    python_only_paths = []
    for condition in conditions:
        try:
            outcome = evaluation.evaluate(condition)
        except PythonOnly as error:
            if not optimistic:
                # Do not raise yet: if another condition fails, this one makes no difference.
                python_only_paths.append(error.path)
                continue
            outcome = evaluation.assumed_outcome()

        if outcome is False:
            return False
        if outcome is not True:
            row_tests.append(outcome)

    if python_only_paths:
        raise NotListable(
            f"SQL cannot follow {python_only_paths[-1]} in {rule.name}, since only Python "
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


def _parsed_conditions(rule: Rule, config: ModelConfig | None) -> tuple[RuleCondition, ...] | None:
    """The rule's conditions, or None, with a warning, if they do not fit the model."""
    model = config.model if config else None
    parsed = parse_stored_conditions(rule.conditions, model)
    if isinstance(parsed, ConditionError):
        subject = model._meta.label if model else "no target"
        log_misfit_once(rule.name, rule.deny, subject, str(parsed))
        return None
    return parsed
