"""What an action's name means on a model."""

from collections import defaultdict
from functools import lru_cache

from django.apps import apps
from django.contrib.auth import get_permission_codename
from django.db.models import Model

from goiter_authz._core.action_names import ACTION_SYNONYMS
from goiter_authz._core.registry import (
    ModelConfig,
    concrete_model,
    registry_cache,
    registry_listeners,
)

VIEW = "view"
ADD = "add"
CHANGE = "change"
DELETE = "delete"
MANAGE_ACCESS = "manage_access"
IMPERSONATE = "impersonate"
EXPLICIT_ONLY_ACTIONS = frozenset({MANAGE_ACCESS, IMPERSONATE})
FIELD_ACTIONS = frozenset({VIEW, ADD, CHANGE})


@registry_cache
def declared_permissions() -> dict[str, dict[type[Model], str]]:
    """Each declared ``app.codename``, with the word it stands for on each declaring model."""
    declared: dict[str, dict[type[Model], str]] = defaultdict(dict)
    for model in apps.get_models():
        meta = model._meta
        codenames = [get_permission_codename(each, meta) for each in meta.default_permissions]
        for codename in codenames + [codename for codename, _ in meta.permissions]:
            word = codename
            if codename not in EXPLICIT_ONLY_ACTIONS:
                word = codename.removesuffix(f"_{meta.model_name}")
            declared[f"{meta.app_label}.{codename}"][concrete_model(model)] = ACTION_SYNONYMS.get(
                word, word
            )
    return dict(declared)


@registry_cache
def permissions_of_model(config: ModelConfig) -> dict[str, str]:
    """The declared permissions that apply to a model, each with its word."""
    return {
        name: words[model]
        for model in reversed(config.lineage)
        for name, words in declared_permissions().items()
        if model in words
    }


@lru_cache(maxsize=65536)
def normalize_action(action: str, config: ModelConfig | None) -> str | None:
    """The plain word for an action, or None if it is a permission of other models only."""
    own = permissions_of_model(config) if config else {}
    if action in declared_permissions():
        return own.get(action)
    by_codename = (word for name, word in own.items() if name.partition(".")[2] == action)
    return next(by_codename, ACTION_SYNONYMS.get(action, action))


@lru_cache(maxsize=4096)
def normalize_actions(actions: frozenset[str], config: ModelConfig | None) -> frozenset[str | None]:
    return frozenset(normalize_action(action, config) for action in actions)


registry_listeners += [normalize_action.cache_clear, normalize_actions.cache_clear]
