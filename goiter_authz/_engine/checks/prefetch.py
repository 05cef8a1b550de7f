"""Reads at once, for many objects, what checks would otherwise read for one at a time.

This only fills the cache. If something is left out here, a check is slower but no less right.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from django.db.models import Model

from goiter_authz._core.constants import Fields
from goiter_authz._core.keys import Key
from goiter_authz._core.model_config import ModelConfig, get_model_config, key_or_none
from goiter_authz._core.rule import Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import checked_action
from goiter_authz._engine.checks.child_requirements import child_instances, keys_by_child
from goiter_authz._engine.checks.code_rule_runner import keys_matching_query_rule
from goiter_authz._engine.checks.code_rules import reads_the_object
from goiter_authz._engine.rules.child_denies import action_on_child
from goiter_authz._engine.rules.conditions import condition_paths
from goiter_authz._engine.rules.impersonation import is_impersonation, preload_impersonation
from goiter_authz._engine.rules.object_rules import ObjectRules
from goiter_authz._engine.snapshot.field_values import (
    preload_values,
    preload_values_of_unsaved,
    stored_rows,
)
from goiter_authz._languages.code.annotations import ArgumentType, accepts, argument_type_of
from goiter_authz._languages.code.declarations import declared_code_rules, rules_accepting
from goiter_authz._languages.conditions.paths import RESOURCE


def prefetch_objects(
    context: AccessorContext, objects: Iterable[object], action: str | None = None
) -> None:
    """Read what checks on these objects need, in a number of queries fixed for each model.

    With no ``action``, it reads for any action.
    """
    if context.forced_decision is not None:
        return
    instances_by_model: dict[type[Model], list[Model]] = defaultdict(list)
    for obj in objects:
        if isinstance(obj, Model):
            instances_by_model[obj.__class__].append(obj)
    for model, instances in instances_by_model.items():
        _prefetch_model(context, model, instances, action)


def _prefetch_model(
    context: AccessorContext, model: type[Model], instances: list[Model], action: str | None
) -> None:
    config = get_model_config(model)
    if config is None:
        return
    if action:
        action = checked_action(action, config)

    keys = [key_or_none(config, obj.pk) for obj in instances]
    stored_keys = _prefetch_rows(
        context, config, model, [key for key in keys if key is not None], action
    )
    for child, child_keys in keys_by_child(context.snapshot, config, stored_keys).items():
        child_action = action_on_child(action, child) if action else None
        _prefetch_rows(context, child, child.model, child_keys, child_action)
        child_instances(context.snapshot, child, child_keys)

    unsaved = [obj for obj in instances if obj._state.adding]
    if unsaved:
        prefetch_placements(context, config, unsaved)


def _prefetch_rows(
    context: AccessorContext,
    config: ModelConfig,
    model: type[Model],
    keys: list[Key],
    action: str | None,
) -> list[Key]:
    """Read for the rows as one model, which may be a proxy. Returns the keys that are stored."""
    rules_by_key = context.rules.for_objects(config, keys)
    stored_keys = list(rules_by_key)
    rules = _distinct_rules(rules_by_key)

    _preload_conditions(context, config, rules, stored_keys, action)
    if action and is_impersonation(action, config):
        covering = [rule for rule in rules if rule.covers(action, config, context.now)]
        preload_impersonation(context.snapshot, covering, stored_keys)
    if declared_code_rules:
        _preload_code_rules(context, model, stored_keys, action)
    return stored_keys


def prefetch_placements(
    context: AccessorContext, config: ModelConfig, objects: list[Model]
) -> None:
    """Read what checks need that judge these instances by their own values, as new rows."""
    context.snapshot.placements(config, objects)
    if context.forced_decision is not None:
        return
    if config.child_models:
        keys = [key_or_none(config, obj.pk) for obj in objects]
        context.snapshot.child_models(config, [key for key in keys if key is not None])
    conditional = [rule for rule in context.rules.for_model(config) if rule.conditions]
    for path in set(condition_paths(conditional, config, RESOURCE)):
        preload_values_of_unsaved(context.snapshot, path, objects)


def _distinct_rules(rules_by_key: Mapping[Key, ObjectRules]) -> set[Rule]:
    rules: set[Rule] = set()
    for object_rules in rules_by_key.values():
        rules.update(object_rules)
    return rules


def _preload_conditions(
    context: AccessorContext,
    config: ModelConfig,
    rules: Iterable[Rule],
    keys: list[Key],
    action: str | None,
) -> None:
    conditional = [rule for rule in rules if rule.conditions]
    if action:
        conditional = [rule for rule in conditional if rule.covers(action, config, context.now)]
    if conditional:
        preload_values(context.snapshot, condition_paths(conditional, config, RESOURCE), keys)
        context.user_values.preload(conditional, config)


def _preload_code_rules(
    context: AccessorContext, model: type[Model], keys: list[Key], action: str | None
) -> None:
    """Read the rows that functions will be given, and the rows that query rules match."""
    config = get_model_config(model)
    target_types = (argument_type_of(model), ArgumentType(model), ArgumentType(Fields))
    for match in rules_accepting(argument_type_of(context.accessor), None, target_types):
        code_rule = match.rule
        if action is not None and not code_rule.covers_action(action, config):
            continue
        if not code_rule.is_query_rule:
            needed_keys = keys if reads_the_object(match) else []
            stored_rows(context.snapshot, model, needed_keys)
            continue
        likely_actions = [action] if action else code_rule.likely_actions(config)
        for likely_action in likely_actions:
            action_type = argument_type_of(likely_action)
            if code_rule.action is None or accepts(code_rule.action, action_type):
                keys_matching_query_rule(context, code_rule, likely_action, keys)
