"""Spells a rule out as the permissions that an actor must hold in order to give it."""

from collections.abc import Iterator
from typing import NamedTuple

from django.db.models import Model

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import (
    ADD,
    CHANGE,
    DELETE,
    EXPLICIT_ONLY_ACTIONS,
    FIELD_ACTIONS,
    IMPERSONATE,
    VIEW,
    normalize_actions,
    permissions_of_model,
)
from goiter_authz._core.model_config import ModelConfig, all_model_configs, require_model_config
from goiter_authz._core.rule import ON_EVERYTHING, ON_OBJECT, Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.model_level import can_contain
from goiter_authz._engine.rules.impersonation import is_impersonation
from goiter_authz._languages.code.declarations import declared_code_rules
from goiter_authz._writes.delegation.affected_rows import AffectedRows

# Stands for every action that nobody has named. No rule can name it, so only "*" holds it.
ANY_OTHER_ACTION = "any other action"

# These are always done to something, so they are asked of the actor only on the models. Otherwise
# whoever holds "*" on everything could not give "view" on everything.
_ACTIONS_ON_ROWS = frozenset({VIEW, ADD, CHANGE, DELETE})


class Permission(NamedTuple):
    """The arguments of one ``can()`` that must be true of the actor."""

    action: str
    target: Model | type[Model] | None
    scope: Model | None
    fields: list[str]


def required_permissions(
    context: AccessorContext, rule: Rule, rows: AffectedRows
) -> Iterator[Permission]:
    """Everything that the actor must hold in order to give this rule."""
    if rule.target_kind == ON_OBJECT:
        return _permissions_on_object(context, rule, rows)
    return _permissions_on_whole_models(context, rule, rows)


def _permissions_on_object(
    context: AccessorContext, rule: Rule, rows: AffectedRows
) -> Iterator[Permission]:
    for obj in rows.objects_of(rule):
        config = require_model_config(type(obj))
        fields = _fields_on_model(rule, config)
        for action in _required_actions(context, rule, config):
            yield Permission(action, obj, None, fields)


def _permissions_on_whole_models(
    context: AccessorContext, rule: Rule, rows: AffectedRows
) -> Iterator[Permission]:
    """A rule on a group counts as one on whole models, since anything may join the group."""
    scope = rows.get(rule.scope)  # if the scope is gone, the permissions are needed at ROOT
    for config in all_model_configs():
        if not rule.concerns_model(config):
            continue
        fields = _fields_on_model(rule, config)
        for action in _required_actions(context, rule, config):
            if scope and rule.scope and not can_contain(rule.scope, config, action):
                continue  # no such row can lie in the scope, so nothing is given
            yield Permission(action, config.model, scope, fields)

    if not rule.deny:  # for a deny, blocked_allows finds the ones that it keeps from somebody
        for action in actions_without_target(rule):
            yield Permission(action, None, scope, [])


def _fields_on_model(rule: Rule, config: ModelConfig) -> list[str]:
    return sorted(name for name in rule.fields if name in config.field_names)


def _required_actions(context: AccessorContext, rule: Rule, config: ModelConfig) -> list[str]:
    """The actions that a rule gives on one model."""
    if rule.fields and not _fields_on_model(rule, config):
        return []  # it covers only fields that this model does not have

    required = _actions_on_model(rule, config)
    if ALL_ACTIONS in required:
        required.remove(ALL_ACTIONS)
        required |= _actions_behind_wildcard(context, config)
    if rule.deny and not is_impersonation(IMPERSONATE, config):
        # It means nothing here. Asking for it would let anybody write a deny that nobody can lift.
        required.discard(IMPERSONATE)
    if not rule.is_model_level:
        required.discard(ADD)  # "add" means nothing on one object or a group of them
    if rule.fields:
        required &= FIELD_ACTIONS  # a rule with fields covers only view, add and change
    return sorted(required)


def _actions_behind_wildcard(context: AccessorContext, config: ModelConfig) -> set[str]:
    """The actions to check in place of "*", which is too many to list.

    To hold "*" is to be allowed any action and denied none. So these are the model's declared
    actions, one that only "*" can allow, and each that a deny could take from the actor.
    """
    actions = {ANY_OTHER_ACTION, *permissions_of_model(config).values()}
    for actor_rule in context.rules.for_model(config):
        if actor_rule.deny:
            actions |= _actions_on_model(actor_rule, config)
    for code_rule in declared_code_rules:
        if code_rule.deny:
            actions.update(code_rule.likely_actions(config))
    actions.discard(ALL_ACTIONS)
    return actions - EXPLICIT_ONLY_ACTIONS  # an allow of "*" never includes these


def actions_without_target(rule: Rule) -> list[str]:
    """The actions, such as "contracts.cancel", that an allow gives in a check with no target."""
    if rule.target_kind != ON_EVERYTHING or rule.fields:
        return []
    actions = _actions_on_model(rule, None)
    actions.discard(ALL_ACTIONS)  # an allow of "*" never covers a check with no target
    return sorted(actions - _ACTIONS_ON_ROWS)


def _actions_on_model(rule: Rule, config: ModelConfig | None) -> set[str]:
    """A rule's actions in their plain form, without the permissions of other models."""
    return {action for action in normalize_actions(rule.actions, config) if action}
