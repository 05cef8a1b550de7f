"""On which rows of a table may an accessor do an action?"""

import logging
from functools import reduce
from operator import and_

from django.db.models import Model, Q

from goiter_authz._core.actions import ADD
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._core.precedence import deciding_rule, is_allow
from goiter_authz._core.rule import AskedFields
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import (
    checked_action,
    checked_fields,
    models_declaring,
    require_action_name,
)
from goiter_authz._engine.checks.code_rules import CodeRuleCall, code_rules_for_list
from goiter_authz._engine.lists.child_finders import (
    ChildTableFinder,
    CombinedFinder,
    child_denies_for_list,
)
from goiter_authz._engine.lists.filter_builder import (
    ConditionalFinder,
    RowFinder,
    precedence_filter,
)
from goiter_authz._engine.lists.reached_rows import ImpersonationFinder, ObjectFinder
from goiter_authz._engine.lists.rows_as_scopes import permitted_as_scopes_filter
from goiter_authz._engine.lists.rule_selection import prepare_conditions
from goiter_authz._engine.lists.same_context import only_in_same_context
from goiter_authz._engine.membership_filters import users_with_flag
from goiter_authz._engine.rules.child_denies import action_on_child
from goiter_authz._engine.rules.conditions import EveryRow
from goiter_authz._engine.rules.impersonation import is_impersonation
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS
from goiter_authz._sql.same_database import only_beside_policy

logger = logging.getLogger("goiter_authz")


def permitted_filter(
    context: AccessorContext,
    action: str,
    model: type[Model],
    fields: AskedFields = (),
    *,
    optimistic: bool = False,
) -> Q:
    """A filter for the rows of ``model`` on which a check of the action would pass.

    Raises NotListable if a rule cannot be turned into SQL. If ``optimistic``, such a rule is
    instead taken to allow, and never to deny, so the filter may match too much. That goes only for
    the usual list of objects: it has no effect where rows stand for scopes, or on a model that is
    not registered.
    """
    row_filter = filter_by_rules(context, action, model, fields, optimistic=optimistic)
    row_filter = only_in_same_context(row_filter, context.snapshot)
    if context.forced_decision is not None or get_model_config(model) is None:
        return row_filter  # nothing in it came from a database
    return only_beside_policy(row_filter, model)


def filter_by_rules(
    context: AccessorContext,
    action: str,
    model: type[Model],
    fields: AskedFields = (),
    *,
    optimistic: bool = False,
) -> Q:
    """``permitted_filter``, for a caller that will run it at once in the policy's database."""
    require_action_name(action)
    if context.forced_decision is not None:
        return ALL_ROWS if context.forced_decision else NO_ROWS

    config = get_model_config(model)
    if config is None:
        return _filter_for_unregistered_model(context, action, model)

    # In two cases a row stands for the scope that it is, just as it does in a check.
    model_action = checked_action(action, config)
    if model_action is None:
        # "billing.view_invoice" over projects: the projects whose invoices may all be viewed.
        return _filter_for_other_models_permission(context, action, config, fields)
    if model_action == ADD:
        # "add" over folders: the folders in which a folder may be added.
        return permitted_as_scopes_filter(context, config, config, ADD, fields)

    return _filter_for_objects(context, model_action, config, fields, optimistic)


def _filter_for_objects(
    context: AccessorContext,
    action: str,
    config: ModelConfig,
    fields: AskedFields,
    optimistic: bool,
) -> Q:
    """The usual list: load the rules, find the rows that they reach, and apply precedence."""
    fields = checked_fields(fields, config)
    impersonating = is_impersonation(action, config)

    finder: RowFinder
    if impersonating:
        # Each allow is limited by its own scope, so the rules are needed one by one.
        loaded_rules = context.rules.for_impersonation_list(config)
        finder = ImpersonationFinder(context, config)
    else:
        loaded_rules = context.rules.for_list(config)
        finder = ObjectFinder(context, config)

    rules = [rule for rule in loaded_rules if rule.covers(action, config, context.now)]
    conditions = prepare_conditions(
        context, rules, config, resource=EveryRow, optimistic=optimistic
    )
    call = CodeRuleCall(action, config, (config.model,), fields)
    rules += code_rules_for_list(context, call, optimistic)

    combined = CombinedFinder(rules, ConditionalFinder(finder, conditions))
    if any(is_allow(rule) for rule in rules):  # or else there is nothing for a deny to take away
        _add_denies_of_children(context, combined, action, config, fields, optimistic)
    permitted = precedence_filter(
        config.model, config, combined.rules, fields, combined, context.now
    )
    if impersonating:
        # Nobody impersonates a superuser, whatever the rules say.
        return permitted & users_with_flag("is_superuser", False, default=False)
    return permitted


def _add_denies_of_children(
    context: AccessorContext,
    combined: CombinedFinder,
    action: str,
    config: ModelConfig,
    fields: AskedFields,
    optimistic: bool,
) -> None:
    for child in config.child_models:
        child_action = action_on_child(action, child)
        call = CodeRuleCall(child_action, child, (child.model,), fields, checked_as=config)
        denies = child_denies_for_list(context, context.rules.for_list(child), child_action, call)
        if denies is None:
            continue
        conditions = prepare_conditions(
            context, denies, child, resource=EveryRow, optimistic=optimistic
        )
        denies += code_rules_for_list(context, call, optimistic)
        finder = ConditionalFinder(ObjectFinder(context, child), conditions)
        combined.add_child(denies, ChildTableFinder(finder, child, context.now))


def _filter_for_other_models_permission(
    context: AccessorContext, permission: str, scope_config: ModelConfig, fields: AskedFields
) -> Q:
    """The scopes in which the permission is held, on every model that declares it."""
    filters = []
    for target_config, action in models_declaring(permission):
        filters.append(
            permitted_as_scopes_filter(context, scope_config, target_config, action, fields)
        )
    if not filters:
        return NO_ROWS
    return reduce(and_, filters)


def _filter_for_unregistered_model(context: AccessorContext, action: str, model: type[Model]) -> Q:
    """Only code rules can speak of such a model, and they permit all of its rows or none."""
    call = CodeRuleCall(checked_action(action, None) or action, None, (model,))
    rules = code_rules_for_list(context, call)
    if not rules:
        logger.warning("%s is not registered, so its list is empty.", model._meta.label)
    if is_allow(deciding_rule(rules, (), None)):
        return ALL_ROWS
    return NO_ROWS
