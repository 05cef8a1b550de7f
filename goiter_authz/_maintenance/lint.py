"""Finds stored rules that no longer fit the models."""

from collections.abc import Iterator
from typing import NamedTuple

from goiter_authz._core.actions import (
    declared_permissions,
)
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.model_config import require_model_config
from goiter_authz._languages.rule_terms import stored_conditions, stored_fields
from goiter_authz.models import Role, RoleAccess
from goiter_authz.models._references import model_for_content_type, unfiltered


class StoredAction(NamedTuple):
    """An action, and the rule or role that uses it."""

    where: str
    action: str


def stale_rule_errors() -> Iterator[str]:
    """One message for each stored rule that no longer fits the models."""
    for rule in unfiltered(RoleAccess).order_by("pk").iterator():
        try:
            _check_fits_models(rule)
        except PolicyError as error:
            reason = " ".join(str(error).splitlines())
            yield f"stored rule {rule.pk} ({rule.effect}): {reason}"


def _check_fits_models(rule: RoleAccess) -> None:
    config = None
    if rule.target_type_id:
        model = model_for_content_type(rule.target_type_id)
        if model is None:
            raise PolicyError("Its model no longer exists.")
        config = require_model_config(model)
    stored_fields(rule.fields, config, rule.action)
    stored_conditions(rule.conditions, config, rule.action)


def stored_actions() -> Iterator[StoredAction]:
    """The actions of the stored rules and roles."""
    rules_with_action = unfiltered(RoleAccess).exclude(action="")
    for action in rules_with_action.values_list("action", flat=True).distinct():
        yield StoredAction("stored rules", action)
    for role_name, actions in unfiltered(Role).values_list("name", "actions"):
        for action in actions:
            yield StoredAction(f"stored role {role_name!r}", str(action))


def permission_names() -> set[str]:
    """Each declared permission, with its app label and without."""
    names = set()
    for name in declared_permissions():
        codename = name.partition(".")[2]
        names.update([name, codename])
    return names
