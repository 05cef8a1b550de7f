"""Guesses what the author of an undeclared action meant."""

import re

from django.apps import apps

from goiter_authz._core.action_names import ACTION_SYNONYMS, ALL_ACTIONS
from goiter_authz._core.actions import CHANGE, DELETE, VIEW, permissions_of_model
from goiter_authz._core.declared_actions import (
    STANDARD_ACTIONS,
    actions_of_model,
    configs_under,
    declared_actions,
)
from goiter_authz._core.model_config import ModelConfig, all_model_configs
from goiter_authz._languages.code.declarations import declared_code_rules
from goiter_authz._languages.dead_rules.typos import intended_word

# What other frameworks call the built-in actions. No check ever asks for them under these names.
_FOREIGN_NAMES = {
    "edit": CHANGE,
    "modify": CHANGE,
    "write": CHANGE,
    "partial_update": CHANGE,
    "list": VIEW,
    "retrieve": VIEW,
    "remove": DELETE,
    "all": ALL_ACTIONS,
}

_LIST_SEPARATORS = re.compile(r"[,;|/+]")


def actions_of_code_rules() -> list[str]:
    """The actions that code rules name. They are not declared, but they are plainly in use."""
    actions = []
    for code_rule in declared_code_rules:
        actions += [action for action in code_rule.actions or () if isinstance(action, str)]
    return actions


def suggestion_for(action: str, config: ModelConfig | None) -> str | None:
    """A sentence on what was probably meant, or None for what looks like an action of its own."""
    known_actions = [*declared_actions(config), *actions_of_code_rules()]
    intended = _intended_action(action, known_actions)
    if intended is not None and intended != action:
        return f"Did you mean {intended!r}?"

    parts = [part for part in _LIST_SEPARATORS.split(action) if part]
    if len(parts) > 1 and all(_intended_action(part, known_actions) for part in parts):
        return f"Did you mean the list {parts!r}?"
    return _suggest_permission(action, config) or _suggest_removed_permission(action)


def _intended_action(word: str, known_actions: list[str]) -> str | None:
    if word.lower() in _FOREIGN_NAMES and word not in known_actions:
        return intended_word(word, known_actions) or _FOREIGN_NAMES[word.lower()]
    intended = intended_word(word, [*known_actions, *ACTION_SYNONYMS])
    if intended is None:
        return None
    return ACTION_SYNONYMS.get(intended, intended)


def _suggest_permission(action: str, config: ModelConfig | None) -> str | None:
    """For a near miss of a model's permission, such as "billing.edit_invoice"."""
    covered = configs_under(config)
    for candidate in dict.fromkeys([*covered, *all_model_configs()]):
        permission = _intended_permission(action, candidate, is_covered=candidate in covered)
        if permission is None:
            continue
        if candidate in covered:
            return f"Did you mean {permission!r}?"
        guess = "" if permission == action else f"Did you mean {permission!r}? "
        return (
            f"{guess}A rule with that permission must be on "
            f"{candidate.model._meta.label}, with a scope to limit it."
        )
    return None


def _intended_permission(action: str, config: ModelConfig, *, is_covered: bool) -> str | None:
    options = config.model._meta
    prefix, _dot, codename = action.rpartition(".")
    verb, _underscore, noun = codename.rpartition("_")
    model_name = str(options.model_name)

    if intended_word(prefix, [model_name, options.label]):
        verb = codename  # "invoice.view"
    elif not intended_word(noun, [model_name]):
        return _mistyped_custom_permission(action, config)
    elif noun != model_name and prefix != options.app_label:
        has_this_action = is_covered and verb in actions_of_model(config)
        if not has_this_action:
            return None  # too little points here: "edit_notes" can be an action on an invoice

    intended = _intended_action(verb, list(actions_of_model(config)))
    for permission, plain_action in permissions_of_model(config).items():
        if plain_action == intended:
            return permission
    return intended  # it comes from register(actions=...), and has no longer name


def _mistyped_custom_permission(action: str, config: ModelConfig) -> str | None:
    """For permissions that do not end in the model's name, such as "docs.can_publish"."""
    suffix = f"_{config.model._meta.model_name}"
    custom = [name for name in permissions_of_model(config) if not name.endswith(suffix)]
    return intended_word(action, custom)


def _suggest_removed_permission(action: str) -> str | None:
    """For what is spelt like a permission of an installed app, which none of its models has."""
    app_label, _dot, codename = action.partition(".")
    try:
        app_config = apps.get_app_config(app_label)
    except LookupError:
        return None
    if codename in STANDARD_ACTIONS:
        return f"Did you mean {codename!r}?"

    verb, _underscore, noun = codename.rpartition("_")
    model_names = [model._meta.model_name for model in app_config.get_models()]
    if verb and (verb in STANDARD_ACTIONS or noun in model_names):
        return "It looks like the permission of a model. Has that been renamed or removed?"
    return None
