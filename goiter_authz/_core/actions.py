"""What an action's name means on a model.

On ``Invoice``, all of "view", "read", "view_invoice" and "billing.view_invoice" mean the action
"view". The engine compares actions only after ``normalize_action()`` has reduced them to that form.
"""

from collections import defaultdict
from functools import lru_cache

from django.apps import apps
from django.contrib.auth import get_permission_codename
from django.db.models import Model

from goiter_authz._core.action_names import ACTION_SYNONYMS
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.registry import concrete_model, registry_cache, registry_listeners

VIEW = "view"
ADD = "add"
CHANGE = "change"
DELETE = "delete"
MANAGE_ACCESS = "manage_access"
IMPERSONATE = "impersonate"

# An allow of "*" does not include these. A rule must name them.
EXPLICIT_ONLY_ACTIONS = frozenset({MANAGE_ACCESS, IMPERSONATE})

# The only actions that a rule with fields can cover.
FIELD_ACTIONS = frozenset({VIEW, ADD, CHANGE})


@registry_cache
def declared_permissions() -> dict[str, dict[type[Model], str]]:
    """Map each Django permission to the models that declare it, and to its action on each.

    For example, ``{"billing.view_invoice": {Invoice: "view"}}``.
    """
    permissions: dict[str, dict[type[Model], str]] = defaultdict(dict)
    for model in apps.get_models():
        for codename in _declared_codenames(model):
            permission = f"{model._meta.app_label}.{codename}"
            permissions[permission][concrete_model(model)] = _action_of_codename(codename, model)
    return dict(permissions)


def _declared_codenames(model: type[Model]) -> list[str]:
    options = model._meta
    default = [get_permission_codename(action, options) for action in options.default_permissions]
    custom = [codename for codename, _label in options.permissions]
    return default + custom


def _action_of_codename(codename: str, model: type[Model]) -> str:
    """Drop the model's name: "approve_invoice" is "approve", and "can_publish" stays whole."""
    if codename in EXPLICIT_ONLY_ACTIONS:
        return codename  # "manage_access" must not become "manage" on a model called Access
    action = codename.removesuffix(f"_{model._meta.model_name}")
    return ACTION_SYNONYMS.get(action, action)


@registry_cache
def permissions_of_model(config: ModelConfig) -> dict[str, str]:
    """Map the permissions of a model, and of the models that it extends, to their actions."""
    actions = {}
    # Parents go first, so that a child that declares the same permission overrides them.
    for model in reversed(config.lineage):
        for permission, action_by_model in declared_permissions().items():
            if model in action_by_model:
                actions[permission] = action_by_model[model]
    return actions


@lru_cache(maxsize=65536)
def normalize_action(action: str, config: ModelConfig | None) -> str | None:
    """Return the plain form of an action, or None if it is a permission of other models only.

    ``config`` is None in a check that has no target.
    """
    model_permissions = permissions_of_model(config) if config else {}
    if action in declared_permissions():
        return model_permissions.get(action)

    for permission, plain_action in model_permissions.items():
        _app_label, _dot, codename = permission.partition(".")
        if codename == action:
            return plain_action
    return ACTION_SYNONYMS.get(action, action)


@lru_cache(maxsize=4096)
def normalize_actions(actions: frozenset[str], config: ModelConfig | None) -> frozenset[str | None]:
    return frozenset(normalize_action(action, config) for action in actions)


# These two have a size limit, which registry_cache lacks, because an action can be any string.
registry_listeners.append(normalize_action.cache_clear)
registry_listeners.append(normalize_actions.cache_clear)
