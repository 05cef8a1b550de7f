"""The path that every check takes.

1. For an inactive user, a superuser or ``allow_all()``, the decision is forced.
2. The question is turned into requirements, and each of them must be allowed.
3. For a requirement, the rules that reach its target and name its action are loaded.
4. Those rules pass through ``STEPS``, each of which may drop or add some.
5. Precedence picks the rule that decides. If no rule is left, the answer is no.
"""

from collections.abc import Sequence
from typing import NamedTuple

from django.db.models import Model
from django.db.models.base import ModelBase

from goiter_authz._core.allow_all import is_allow_all_active
from goiter_authz._core.constants import FieldNames, Scope
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.precedence import deciding_rule, is_allow
from goiter_authz._core.rule import AskedFields, Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import (
    as_field_tuple,
    checked_action,
    checked_fields,
    require_action_name,
)
from goiter_authz._engine.checks.code_rules import (
    CodeRuleCall,
    code_rules_for_model,
    code_rules_for_target,
    is_reentrant_or_raise,
)
from goiter_authz._engine.checks.requirements import (
    Reason,
    Requirement,
    requirements_for,
    requirements_for_unsaved,
    requirements_in_parents,
    rules_reaching,
)
from goiter_authz._engine.checks.steps import NO_EXTRAS, Evaluation, FluentExtras, run_steps
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._languages.code.declarations import declared_code_rules
from goiter_authz.models._references import is_beside_policy

# In authz.check() an action can be any Python object, but a stored rule can name only a string.
# Such an action is looked up under this name, so that only a rule with '*' covers it.
_NON_STRING_ACTION = "an object"


class Verdict(NamedTuple):
    """The answer to a check, with what is needed to explain it."""

    allowed: bool
    reason: Reason
    rule: Rule | None = None  # the rule that decided
    applied: Sequence[Rule] = ()  # the rules that precedence chose among
    requirement: Requirement | None = None  # the one that was refused, or else the last
    unmet: Sequence[Rule] = ()  # the rules that would have applied, but for their conditions


def evaluate(
    context: AccessorContext,
    action: object,
    target: object = None,
    scope: Scope | None = None,
    fields: FieldNames = (),
    *,
    extras: FluentExtras = NO_EXTRAS,
) -> Verdict:
    """Decide whether the accessor may do the action on an object, a model or no target.

    The action must be a string, except from ``authz.check()``, which alone passes ``extras``.
    """
    if extras is NO_EXTRAS:
        require_action_name(action)
    forced = forced_verdict(context)
    if forced is not None:
        return forced

    action_name = action if isinstance(action, str) else _NON_STRING_ACTION
    requirements_or_refusal = requirements_for(context.snapshot, action_name, target, scope)
    if requirements_or_refusal is Reason.UNREGISTERED and target is not None:
        return _evaluate_unregistered(context, action, target, fields, extras)
    if isinstance(requirements_or_refusal, Reason):
        return Verdict(False, requirements_or_refusal)
    return _evaluate_requirements(context, requirements_or_refusal, action, fields, extras)


def is_allowed_as_new(
    context: AccessorContext,
    action: str,
    config: ModelConfig,
    obj: Model,
    scope: ObjectRelations | None,
    fields: FieldNames,
) -> bool:
    """Check an instance by its own values, as a new row, even if it is stored.

    A move is checked this way, since what counts is where the row is going to be.
    """
    if context.forced_decision is not None:
        return context.forced_decision
    requirements_or_refusal = requirements_for_unsaved(context.snapshot, action, config, obj, scope)
    if isinstance(requirements_or_refusal, Reason):
        return False
    verdict = _evaluate_requirements(context, requirements_or_refusal, action, fields, NO_EXTRAS)
    return verdict.allowed


def is_allowed_in_parents(
    context: AccessorContext,
    action: str,
    config: ModelConfig,
    obj: Model,
    parents: Sequence[ObjectRelations],
    fields: FieldNames,
) -> bool:
    """Like ``is_allowed_as_new``, in the given scopes and whatever the instance's keys say."""
    if context.forced_decision is not None:
        return context.forced_decision
    requirements = requirements_in_parents(action, config, obj, parents)
    return _evaluate_requirements(context, requirements, action, fields, NO_EXTRAS).allowed


def forced_verdict(context: AccessorContext) -> Verdict | None:
    """The verdict for an accessor over whom rules have no say. None for everybody else."""
    if context.forced_decision is None:
        return None
    if not context.forced_decision:
        user = context.accessor
        if isinstance(user, Model) and not is_beside_policy(user, context.snapshot.location):
            return Verdict(False, Reason.OTHER_DATABASE)
        return Verdict(False, Reason.INACTIVE)
    if is_allow_all_active():
        return Verdict(True, Reason.ALLOW_ALL)
    return Verdict(True, Reason.SUPERUSER)


def _evaluate_requirements(
    context: AccessorContext,
    requirements: Sequence[Requirement],
    action: object,
    fields: FieldNames,
    extras: FluentExtras,
) -> Verdict:
    """The verdict on the first requirement that is refused, or else on the last.

    There is always at least one: a question with none is refused with a ``Reason`` instead.
    """
    asked_fields = as_field_tuple(fields)
    for requirement in requirements:
        verdict = _evaluate_requirement(context, requirement, action, asked_fields, extras)
        if not verdict.allowed:
            break
    return verdict


def _evaluate_requirement(
    context: AccessorContext,
    requirement: Requirement,
    action: object,
    fields: AskedFields,
    extras: FluentExtras,
) -> Verdict:
    fields = checked_fields(fields, requirement.config)
    rules = [*rules_reaching(context.rules, requirement), *extras.enclosing_set_rules]
    evaluation = Evaluation(context, requirement, action, fields, extras, rules)
    run_steps(evaluation)

    rule = deciding_rule(evaluation.rules, fields, requirement.config)
    return Verdict(
        is_allow(rule), Reason.RULES, rule, evaluation.rules, requirement, evaluation.unmet
    )


def _evaluate_unregistered(
    context: AccessorContext,
    action: object,
    target: object,
    fields: FieldNames,
    extras: FluentExtras,
) -> Verdict:
    """No stored rule covers a model that is not registered, but a code rule can."""
    if not declared_code_rules:
        return Verdict(False, Reason.UNREGISTERED)

    elements: tuple[object, ...] = (target,)
    if not isinstance(target, type):
        elements = (target.__class__, target)
    call = CodeRuleCall(
        action,
        config=None,
        target=elements + extras.elements_before_fields,
        fields=checked_fields(as_field_tuple(fields), None),
        elements_after_fields=extras.elements_after_fields,
    )
    verdict = evaluate_by_code_rules(context, call, extras.enclosing_set_rules)
    if not verdict.applied:
        return Verdict(False, Reason.UNREGISTERED)
    return verdict


def evaluate_by_code_rules(
    context: AccessorContext, call: CodeRuleCall, enclosing_set_rules: Sequence[Rule]
) -> Verdict:
    """Decide on a target that no stored rule can name, such as a plain Python object.

    ``enclosing_set_rules`` are the code rules that held for a set that contains the target.
    """
    if isinstance(call.action, str):
        call = call._replace(action=checked_action(call.action, None) or call.action)

    rules = list(enclosing_set_rules)
    if not is_reentrant_or_raise(context, call):
        if len(call.target) == 1 and isinstance(call.target[0], ModelBase):
            rules += code_rules_for_model(context, call)
        else:
            rules += code_rules_for_target(context, call)

    rule = deciding_rule(rules, call.fields, None)
    return Verdict(is_allow(rule), Reason.RULES, rule, rules)
