"""May this accessor do this to that?"""

from collections.abc import Sequence
from typing import NamedTuple

from django.db.models import Model
from django.db.models.base import ModelBase

from goiter_authz._core.allow_all import is_allow_all_active
from goiter_authz._core.constants import ANY_FIELD, FieldNames, Scope
from goiter_authz._core.precedence import deciding_rule, is_allow
from goiter_authz._core.registry import ModelConfig
from goiter_authz._core.rule import AskedFields, Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import as_field_tuple, checked_action, checked_fields
from goiter_authz._engine.checks.code_rules import (
    CodeRuleCall,
    code_rules_for_model,
    code_rules_for_target,
    is_reentrant,
)
from goiter_authz._engine.checks.requirements import (
    Reason,
    Requirement,
    TargetKind,
    applicable_rules,
    requirements_for,
    requirements_for_unsaved,
    resource_values,
)
from goiter_authz._engine.rules.conditions import evaluate_conditions
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._languages.code.declarations import declared_code_rules
from goiter_authz._languages.conditions.paths import RESOURCE, USER


class Verdict(NamedTuple):
    allowed: bool
    why: Reason
    rule: Rule | None = None
    applied: Sequence[Rule] = ()
    part: Requirement | None = None
    unmet: Sequence[Rule] = ()  # they would apply, but for their conditions


# What a longer target list holds before its fields, and after them.
Around = tuple[tuple[object, ...], tuple[object, ...]]
# Stored rules name only words, so only '*' reaches an action that is some other object.
_UNNAMEABLE = "an object"


def forced_verdict(context: AccessorContext) -> Verdict | None:
    if context.forced_decision is None:
        return None
    if not context.forced_decision:
        return Verdict(False, Reason.INACTIVE)
    return Verdict(True, Reason.ALLOW_ALL if is_allow_all_active() else Reason.SUPERUSER)


def evaluate(
    context: AccessorContext,
    action: object,
    target: object = None,
    scope: Scope | None = None,
    fields: FieldNames = (),
    *,
    around: Around = ((), ()),
    granted: Sequence[Rule] = (),
) -> Verdict:
    """``granted`` is what held for a set that the target is in."""
    if verdict := forced_verdict(context):
        return verdict
    asked = requirements_for(
        context.snapshot, action if isinstance(action, str) else _UNNAMEABLE, target, scope
    )
    if asked is Reason.UNREGISTERED and target is not None and declared_code_rules:
        elements = (target,) if isinstance(target, type) else (target.__class__, target)
        names = checked_fields(as_field_tuple(fields), None)
        verdict = evaluate_by_code_rules(
            context, CodeRuleCall(action, None, elements + around[0], names, around[1]), granted
        )
        return verdict if verdict.applied else Verdict(False, asked)
    return _weigh(context, asked, fields, action, around, granted)


def evaluate_by_code_rules(
    context: AccessorContext, call: CodeRuleCall, granted: Sequence[Rule]
) -> Verdict:
    """For a target that no stored rule can name."""
    if isinstance(call.action, str):
        call = call._replace(action=checked_action(call.action, None) or call.action)
    rules = list(granted)
    if not is_reentrant(context, call):
        is_model = len(call.target) == 1 and isinstance(call.target[0], ModelBase)
        rules += (code_rules_for_model if is_model else code_rules_for_target)(context, call)
    rule = deciding_rule(rules, call.fields, None)
    return Verdict(is_allow(rule), Reason.RULES, rule, rules)


def is_allowed_as_new(
    context: AccessorContext,
    word: str,
    config: ModelConfig,
    obj: Model,
    place: ObjectRelations | None,
    fields: FieldNames,
) -> bool:
    """Judge an instance by its own values, as a new row, even if it is stored."""
    if context.forced_decision is not None:
        return context.forced_decision
    asked = requirements_for_unsaved(context.snapshot, word, config, obj, (place,) if place else ())
    return _weigh(context, asked, fields, word).allowed


def _weigh(
    context: AccessorContext,
    asked: list[Requirement] | Reason,
    fields: FieldNames,
    action: object,
    around: Around = ((), ()),
    granted: Sequence[Rule] = (),
) -> Verdict:
    if isinstance(asked, Reason):
        return Verdict(False, asked)
    given = as_field_tuple(fields)
    for part in asked:
        names = checked_fields(given, part.config)
        rules, unmet = _holding(context, part)
        rules += granted
        if declared_code_rules:
            call = _call(part, action, names, around)
            if is_reentrant(context, call):
                rules = [rule for rule in rules if rule.deny or rule in granted]
            else:
                rules += _from_code(context, part, call)
        rule = deciding_rule(rules, names, part.config)
        if not is_allow(rule):
            break
    return Verdict(is_allow(rule), Reason.RULES, rule, rules, part, unmet)


def _holding(context: AccessorContext, part: Requirement) -> tuple[list[Rule], list[Rule]]:
    rules = applicable_rules(context.rules, part)
    if not any(rule.conditions for rule in rules):
        return rules, []
    context.user_values.preload(rules, part.config)
    sides = {
        USER: context.user_values.read,
        RESOURCE: resource_values(context.snapshot, part, rules),
    }
    sorted_out: tuple[list[Rule], list[Rule]] = ([], [])
    for rule in rules:
        sorted_out[not evaluate_conditions(context.snapshot, rule, part.config, sides)].append(rule)
    return sorted_out


def _call(part: Requirement, action: object, names: AskedFields, around: Around) -> CodeRuleCall:
    target: tuple[object, ...] = (part.config.model,) if part.config else ()
    if part.obj is not None:
        target += (part.obj,)
    word = part.action if isinstance(action, str) else action
    return CodeRuleCall(
        word, part.config, target + around[0], names, around[1], part.about is TargetKind.ROW
    )


def _from_code(context: AccessorContext, part: Requirement, call: CodeRuleCall) -> list[Rule]:
    if part.about is TargetKind.WHOLE_MODEL:
        return code_rules_for_model(context, call)
    return code_rules_for_target(context, call, part.places[0].ref.key if call.stored else None)


def allowed_fields(context: AccessorContext, action: str, obj: Model) -> frozenset[str]:
    meta = obj._meta
    names = frozenset(field.name for field in (*meta.fields, *meta.many_to_many))
    verdict = evaluate(context, action, obj, None, ANY_FIELD)
    if not verdict.allowed or verdict.part is None:
        return names if verdict.allowed else frozenset()
    config = verdict.part.config
    if config is None or not isinstance(obj, config.model):
        raise TypeError(f"{action!r} is about another model, so {meta.label} has no fields for it.")
    if verdict.part.about is not TargetKind.ROW:  # each of several scopes may allow other fields
        return frozenset(
            name for name in names if evaluate(context, action, obj, None, [name]).allowed
        )
    if not any(rule.fields for rule in verdict.applied):
        return names
    return frozenset(
        name for name in names if is_allow(deciding_rule(verdict.applied, (name,), config))
    )
