"""Checks the permissions of the operators' roles against the declared actions.

The role file itself is read without Django's settings, so it cannot be compared with them there.
"""

from collections import defaultdict
from typing import Any

from django.apps import apps
from django.core.checks import CheckMessage, Warning

from goiter_authz._checks.registered_models import check_models
from goiter_authz._checks.settings import check_operators, check_settings
from goiter_authz._core.actions import declared_permissions
from goiter_authz._core.declared_actions import declared_actions, is_declared
from goiter_authz._languages.dead_rules.suggestions import actions_of_code_rules, suggestion_for
from goiter_authz._languages.dead_rules.typos import intended_word
from goiter_authz.operators._callers import configured_services
from goiter_authz.operators._registry import RoleRegistry

_HINT = "Correct the role file or, if the word is meant, list it in GOITER_AUTHZ['ACTIONS']."


def check_operator_roles(**kwargs: Any) -> list[CheckMessage]:
    """Warn of each permission that looks like a slip.

    The file is shared with other services, so a permission that is merely unknown here is no
    mistake, even with STRICT_ACTIONS.
    """
    if check_settings() or check_models() or check_operators():
        return []  # those errors must be fixed first
    services = configured_services()
    if not services:
        return []

    registry = services[0].registry  # all services share it
    roles_by_permission = defaultdict(list)
    for role, permissions in registry._permissions_by_role.items():
        for permission in permissions:
            roles_by_permission[permission].append(role)

    warnings: list[CheckMessage] = []
    for permission, roles in sorted(roles_by_permission.items()):
        suggestion = _suggestion(permission, registry)
        if suggestion is not None:
            message = (
                f"The permission {permission!r}, of the operators' roles {sorted(roles)}, is not "
                f"declared. {suggestion}"
            )
            warnings.append(Warning(message, hint=_HINT, id="goiter_authz.W013"))
    return warnings


def _suggestion(permission: str, registry: RoleRegistry) -> str | None:
    if is_declared(permission, None) or permission in declared_permissions():
        return None
    if permission in actions_of_code_rules():
        return None
    if permission in registry and permission not in registry.permissions(permission):
        return "It is the name of a role. Did you mean to list it under 'includes'?"

    intended = intended_word(permission, [*declared_actions(None), *declared_permissions()])
    if intended is not None:
        return f"Did you mean {intended!r}?"
    if _belongs_to_another_service(permission):
        return None
    return suggestion_for(permission, None)


def _belongs_to_another_service(permission: str) -> bool:
    """Whether it starts with a label that is nothing like an app or a model of this project."""
    label, dot, _codename = permission.partition(".")
    local_labels = [app.label for app in apps.get_app_configs()]
    local_labels += [model.__name__ for model in apps.get_models()]
    return bool(dot) and intended_word(label, local_labels) is None
