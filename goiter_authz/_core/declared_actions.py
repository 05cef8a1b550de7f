"""Which actions the project has declared.

There are three ways to declare one: ``Meta.permissions``, ``register(actions=...)`` and the
``ACTIONS`` setting. A declaration never changes what a rule means.
"""

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import (
    ADD,
    CHANGE,
    DELETE,
    IMPERSONATE,
    MANAGE_ACCESS,
    VIEW,
    normalize_action,
    permissions_of_model,
)
from goiter_authz._core.model_config import ModelConfig, all_model_configs
from goiter_authz._core.registry import registrations, registry_cache
from goiter_authz._core.settings import get_setting

STANDARD_ACTIONS = (VIEW, ADD, CHANGE, DELETE)
BUILT_IN_ACTIONS = (*STANDARD_ACTIONS, ALL_ACTIONS, MANAGE_ACCESS, IMPERSONATE)


@registry_cache
def actions_of_model(config: ModelConfig) -> tuple[str, ...]:
    """The actions that a model, or a model that it extends, declares, in their plain form."""
    actions = list(permissions_of_model(config).values())
    for model in reversed(config.lineage):
        if model not in registrations:
            continue
        for action in registrations[model].actions:
            plain_action = normalize_action(action, config)
            if plain_action is not None:
                actions.append(plain_action)
    return tuple(dict.fromkeys(actions))


def declared_actions(config: ModelConfig | None) -> list[str]:
    """The actions that a rule on this model can name. None stands for a rule on any model."""
    actions = list(BUILT_IN_ACTIONS)
    for covered in configs_under(config):
        actions += actions_of_model(covered)
    actions += get_setting("ACTIONS")
    return list(dict.fromkeys(actions))


def is_declared(action: str, config: ModelConfig | None) -> bool:
    """Whether any spelling of the action is among ``declared_actions(config)``."""
    if action in BUILT_IN_ACTIONS or action in get_setting("ACTIONS"):
        return True
    for covered in configs_under(config):
        plain_action = normalize_action(action, covered)
        if plain_action in BUILT_IN_ACTIONS or plain_action in actions_of_model(covered):
            return True
    return False


@registry_cache
def configs_under(config: ModelConfig | None) -> tuple[ModelConfig, ...]:
    """The model and its multi-table children or, given None, every registered model."""
    if config is None:
        return all_model_configs()
    return tuple(other for other in all_model_configs() if config.model in other.lineage)
