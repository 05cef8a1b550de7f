"""Steps in choosing rules that the lists of objects and of scopes share with ``can_any``."""

from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.code_rules import (
    CodeRuleCall,
    QueryRuleOrigin,
    code_rules_for_list,
)
from goiter_authz._engine.rules.conditions import ConditionEvaluator, UnknownRow, ValueSource
from goiter_authz._languages.conditions.paths import RESOURCE, USER


def prepare_conditions(
    context: AccessorContext,
    rules: list[Rule],
    config: ModelConfig,
    *,
    resource: ValueSource,
    optimistic: bool,
) -> ConditionEvaluator:
    """Read at once all that the rules ask about the accessor, and return their evaluator."""
    context.user_values.preload(rules, config)
    value_sources = {USER: context.user_values.read, RESOURCE: resource}
    return ConditionEvaluator(context.snapshot, config, value_sources, optimistic)


def rules_that_hold_without_a_row(
    context: AccessorContext, rules: list[Rule], config: ModelConfig, *, optimistic: bool
) -> list[Rule]:
    """The rules whose conditions hold for the accessor, when nothing is known of the object."""
    conditions = prepare_conditions(
        context, rules, config, resource=UnknownRow, optimistic=optimistic
    )
    return [rule for rule in rules if conditions.evaluate(rule)]


def optimistic_code_rules(context: AccessorContext, call: CodeRuleCall) -> list[Rule]:
    """The code rules for a row that is not stored yet, with doubts settled in its favour.

    Query rules are left out, since they match only stored rows.
    """
    rules = code_rules_for_list(context, call, optimistic=True)
    return [rule for rule in rules if not isinstance(rule.origin, QueryRuleOrigin)]
