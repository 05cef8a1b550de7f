"""``can_any``, the gate for menus and list pages, has to say yes even to an empty table.

So before it looks for a stored row, it asks whether a model-level rule would permit a new one.
"""

from collections import defaultdict
from collections.abc import Mapping

from django.db.models import Model

from goiter_authz._core.actions import ADD
from goiter_authz._core.constants import ANY_FIELD, ROOT, Scope
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._core.precedence import deciding_rule, is_allow
from goiter_authz._core.rule import AskedFields, Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import checked_action, require_action_name
from goiter_authz._engine.checks.code_rules import CodeRuleCall
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._engine.lists.rule_selection import (
    optimistic_code_rules,
    rules_that_hold_without_a_row,
)
from goiter_authz._engine.lists.scope_filters import in_scope_filter
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz.models._references import unfiltered

# The key None is ROOT.
_RulesByScope = Mapping[RowRef | None, list[Rule]]


def would_permit_a_hypothetical_row(
    context: AccessorContext,
    action: str,
    config: ModelConfig,
    asked_scope: ObjectRelations | None,
    fields: AskedFields,
) -> bool:
    """If there were a row in ``asked_scope`` or further in, could the action be allowed on it?

    The action can be any, not only ``add``. A scope of None is ROOT.
    """
    rules_by_scope = _model_level_rules_by_scope(context, action, config, fields)
    if _is_allowed_in(asked_scope, rules_by_scope, config, fields):
        return True

    # Further in, a no can turn into a yes only at a scope that has an allow of its own.
    scopes_with_allows = []
    for rule_scope, rules in rules_by_scope.items():
        if any(is_allow(rule) for rule in rules):
            scopes_with_allows.append(rule_scope)

    for candidate in context.snapshot.relations_at(scopes_with_allows).values():
        is_inside = asked_scope is None or asked_scope.ref in candidate.scopes
        if is_inside and _is_allowed_in(candidate, rules_by_scope, config, fields):
            return True
    return False


def _model_level_rules_by_scope(
    context: AccessorContext, action: str, config: ModelConfig, fields: AskedFields
) -> _RulesByScope:
    rules = []
    for rule in context.rules.for_list(config):
        if rule.is_model_level and rule.covers(action, config, context.now):
            rules.append(rule)

    rules_by_scope: dict[RowRef | None, list[Rule]] = defaultdict(list)
    for rule in rules_that_hold_without_a_row(context, rules, config, optimistic=True):
        rules_by_scope[rule.scope].append(rule)

    call = CodeRuleCall(action, config, (config.model,), fields)
    rules_by_scope[None] += optimistic_code_rules(context, call)  # code rules are at ROOT
    return rules_by_scope


def _is_allowed_in(
    scope: ObjectRelations | None,
    rules_by_scope: _RulesByScope,
    config: ModelConfig,
    fields: AskedFields,
) -> bool:
    """Do the rules at this scope, around it and at ROOT permit a row that lies directly in it?"""
    rules = list(rules_by_scope.get(None, ()))
    if scope is not None:
        if scope.ref.model not in config.enclosing_models:
            return False  # no row of the model can lie there
        for enclosing_scope in scope.scopes:
            rules += rules_by_scope.get(enclosing_scope, ())
    return is_allow(deciding_rule(rules, fields, config))


def is_allowed_on_any(
    context: AccessorContext,
    action: str,
    model: type[Model],
    scope: Scope | None,
    *,
    model_level_only: bool = False,
    fields: AskedFields = ANY_FIELD,
) -> bool:
    """May the accessor do the action to some row in the scope, whether stored or yet to be added?

    With ``model_level_only``, only model-level rules count, and stored rows are not looked at.
    """
    require_action_name(action)
    if context.forced_decision is not None:
        return context.forced_decision

    config = get_model_config(model)
    if config is None:
        return False
    model_action = checked_action(action, config)
    if model_action is None:
        return False  # it is another model's permission

    scope_relations = None
    if scope is not None and scope is not ROOT:
        scope_relations = context.snapshot.relations_of(scope)
        if scope_relations is None:
            return False  # a missing scope never means "everywhere"

    if would_permit_a_hypothetical_row(context, model_action, config, scope_relations, fields):
        return True
    if model_level_only or model_action == ADD:
        return False

    permitted = permitted_filter(context, action, model, fields, optimistic=True)
    in_scope = in_scope_filter(model, ROOT if scope is None else scope)
    return unfiltered(config.model).filter(permitted).filter(in_scope).exists()
