"""The scopes that an accessor's allows open: those that an allow can reach, or reach something in.

A model-level allow reaches rows that do not exist yet, so it opens scopes by where such rows could
lie. Every other allow opens only the scopes of the stored rows that it reaches:

- an allow on one object, or on a group of objects
- a model-level allow at ROOT with conditions on the resource

Denies are not looked at, since entering grants nothing. Ownership and code rules open no scope:
somebody who has left a tenant still owns what they made there, and must not get back in by that.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import ADD, VIEW, normalize_actions
from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, all_model_configs, require_model_config
from goiter_authz._core.rule import Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.lists.filter_builder import ConditionalFinder, as_key_set
from goiter_authz._engine.lists.reached_rows import ObjectFinder
from goiter_authz._engine.lists.rule_selection import (
    prepare_conditions,
    rules_that_hold_without_a_row,
)
from goiter_authz._engine.rules.conditions import ConditionEvaluator, EveryRow, condition_paths
from goiter_authz._languages.conditions.paths import RESOURCE
from goiter_authz._sql.builder import KeySet
from goiter_authz._sql.filters import RowFilter
from goiter_authz._sql.key_sets import ScopesOfRows, UnionOf
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz._sql.opened_scopes import SelectOpenedScopes
from goiter_authz._sql.rule_key_sets import NamedRows, RowsInGroups, RowsWithObjectRules


class OpenScopes(NamedTuple):
    """Which rows of one scope model are open, told by the scopes that they are related to."""

    within: set[RowRef | None]  # these, and the rows that lie in them; None is ROOT
    around: set[RowRef]  # these, and the rows that contain them


class _Allow(NamedTuple):
    """A current allow, with what it gives on one model."""

    rule: Rule
    reaches_stored_rows: bool  # False if it gives nothing but "add"


def opened_by_model_level_allows(context: AccessorContext, scope_config: ModelConfig) -> OpenScopes:
    """What is open whether or not any row is stored there."""
    open_scopes = OpenScopes(within=set(), around=set())
    for config in _models_in(scope_config):
        allows = [allow for allow in _allows_on(context, config) if _is_broad(allow.rule, config)]
        # An allow counts unless what its conditions say about the user rules it out.
        rules = [allow.rule for allow in allows]
        holding = set(rules_that_hold_without_a_row(context, rules, config, optimistic=True))
        for allow in allows:
            if allow.rule not in holding:
                continue
            rule_scope = allow.rule.scope
            is_the_scope = allow.reaches_stored_rows and config.model in scope_config.lineage
            if is_the_scope or scope_config.base_model in config.enclosing_models:
                open_scopes.within.add(rule_scope)
            if rule_scope is not None and _can_reach_into(allow, config, rule_scope):
                open_scopes.around.add(rule_scope)
    return open_scopes


def opened_by_stored_rows(context: AccessorContext, scope_config: ModelConfig) -> list[KeySet]:
    """Key sets of the scopes that are, or contain, a stored row that an allow reaches."""
    key_sets: list[KeySet] = []
    for config in _models_in(scope_config):
        rules = []
        for allow in _allows_on(context, config):
            if allow.reaches_stored_rows and _goes_by_stored_rows(allow.rule, config, scope_config):
                rules.append(allow.rule)
        if any(rule.conditions for rule in rules):
            context.snapshot.cache.may_read_any_table = True  # a path can lead anywhere

        reached = _reached_rows(context, config, rules)
        if not reached:
            continue
        rows = UnionOf(reached)
        key_sets.append(ScopesOfRows(scope_config.model, config.model, rows, home_only=True))
        if config.can_be_shared:
            key_sets += _opened_past_shared_rows(context, scope_config, config, rules, rows)
    return key_sets


def _opened_past_shared_rows(
    context: AccessorContext,
    scope_config: ModelConfig,
    config: ModelConfig,
    rules: list[Rule],
    reached: KeySet,
) -> list[KeySet]:
    """An allow on a shared row opens its scopes in the rule's own tenant, and in no other.

    Otherwise the manager of one tenant could let anybody into the rest.
    """
    rules = [rule for rule in rules if not rule.is_model_level]
    rules = rules_that_hold_without_a_row(context, rules, config, optimistic=True)
    key_sets: list[KeySet] = []
    for row_filter in ObjectFinder(context, config).rows_reached_by(rules):
        assert isinstance(row_filter.keys, NamedRows | RowsInGroups | RowsWithObjectRules)
        key_sets.append(replace(row_filter.keys, select=SelectOpenedScopes(scope_config)))
    if not key_sets or not condition_paths(rules, config, RESOURCE):
        return key_sets

    # So far the conditions on the rows have been left out.
    holds_a_row = pk_in(ScopesOfRows(scope_config.model, config.model, reached), context.now)
    return [as_key_set(scope_config.model, RowFilter(UnionOf(key_sets), holds_a_row), context.now)]


def _models_in(scope_config: ModelConfig) -> Iterator[ModelConfig]:
    """The models whose rows can be such a scope, or lie in one."""
    scope_model = scope_config.base_model
    for config in all_model_configs():
        if scope_model is config.base_model or scope_model in config.enclosing_models:
            yield config


def _allows_on(context: AccessorContext, config: ModelConfig) -> Iterator[_Allow]:
    for rule in context.rules.for_entering(config):
        if not rule.is_current(context.now):
            continue
        actions = _actions_given(rule, config)
        reaches_stored_rows = bool(actions - {ADD})
        # Being free to make a tenant, as in signing up, says nothing about the existing ones.
        reaches_new_rows = ADD in actions and not _is_tenant_model(config)
        if reaches_stored_rows or reaches_new_rows:
            yield _Allow(rule, reaches_stored_rows)


def _actions_given(rule: Rule, config: ModelConfig) -> set[str]:
    """What an allow gives on a model. For ``*``, ``view`` stands for all actions on stored rows."""
    actions = {action for action in normalize_actions(rule.actions, config) if action is not None}
    if ALL_ACTIONS in actions:
        actions.remove(ALL_ACTIONS)
        actions.update((VIEW, ADD))
    return {action for action in actions if rule.names_action(action, config)}


def _is_tenant_model(config: ModelConfig) -> bool:
    """Do its rows lie in nothing, unless in one another?"""
    return config.enclosing_models <= {config.base_model}


def _is_broad(rule: Rule, config: ModelConfig) -> bool:
    """Does the allow open scopes that hold no row for it yet?"""
    if not rule.is_model_level:
        return False
    # At ROOT, conditions on the resource are all that keeps the allow out of other tenants.
    return rule.scope is not None or not condition_paths([rule], config, RESOURCE)


def _can_reach_into(allow: _Allow, config: ModelConfig, rule_scope: RowRef) -> bool:
    if rule_scope.model in config.enclosing_models:
        return True
    return allow.reaches_stored_rows and rule_scope.model is config.base_model


def _goes_by_stored_rows(rule: Rule, config: ModelConfig, scope_config: ModelConfig) -> bool:
    if _is_repeated_from_parent(rule, config):
        return False
    if not _is_broad(rule, config):
        return True
    # Of a table of scopes, an allow on a child model reaches only those that are such children.
    return config in scope_config.child_models


def _is_repeated_from_parent(rule: Rule, config: ModelConfig) -> bool:
    """Has the parent model found all the rows that this allow reaches in a multi-table child?"""
    parent = require_model_config(config.base_model)
    if parent is config:
        return False
    if rule.conditions or not rule.concerns_model(parent):
        return False
    return bool(_actions_given(rule, parent) - {ADD})


def _reached_rows(context: AccessorContext, config: ModelConfig, rules: list[Rule]) -> list[KeySet]:
    """The stored rows that the allows reach, conditions included."""
    exact = prepare_conditions(context, rules, config, resource=EveryRow, optimistic=False)
    # Where only Python can read a condition, an allow that names its objects is given the benefit
    # of the doubt. A model-level one would then open every tenant, so it opens none.
    rules = [rule for rule in rules if not rule.is_model_level or _is_listable(exact, rule)]
    optimistic = prepare_conditions(context, rules, config, resource=EveryRow, optimistic=True)

    finder = ConditionalFinder(ObjectFinder(context, config), optimistic)
    return [
        as_key_set(config.model, row_filter, context.now)
        for row_filter in finder.rows_reached_by(rules)
    ]


def _is_listable(conditions: ConditionEvaluator, rule: Rule) -> bool:
    try:
        conditions.evaluate(rule)
    except NotListable:
        return False
    return True
