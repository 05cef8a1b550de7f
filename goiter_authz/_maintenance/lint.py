"""Finds rules that cannot do what they were written for."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from typing import NamedTuple

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import (
    ADD,
    CHANGE,
    DELETE,
    EXPLICIT_ONLY_ACTIONS,
    VIEW,
    declared_permissions,
    normalize_action,
)
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.model_config import require_model_config
from goiter_authz._languages.code.declarations import declared_code_rules
from goiter_authz._languages.rule_terms import stored_conditions, stored_fields
from goiter_authz.models import Role, RoleAccess
from goiter_authz.models._references import model_for_content_type, unfiltered

_STANDARD_ACTIONS = (VIEW, ADD, CHANGE, DELETE, "read", "create", "update", "destroy")

# How alike two actions must be for one to look like a typo. Dotted names share their app label
# and model name, so they must be closer.
_TYPO_SIMILARITY = 0.75
_DOTTED_TYPO_SIMILARITY = 0.9


class ActionUse(NamedTuple):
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


def stored_actions() -> Iterator[ActionUse]:
    """The actions of the stored rules and roles."""
    rules_with_action = unfiltered(RoleAccess).exclude(action="")
    for action in rules_with_action.values_list("action", flat=True).distinct():
        yield ActionUse("stored rules", action)
    for role_name, actions in unfiltered(Role).values_list("name", "actions"):
        for action in actions:
            yield ActionUse(f"stored role {role_name!r}", str(action))


def permission_names() -> set[str]:
    """Each declared permission, with its app label and without."""
    names = set()
    for name in declared_permissions():
        codename = name.partition(".")[2]
        names.update([name, codename])
    return names


def likely_typos(uses: Iterable[ActionUse]) -> Iterator[str]:
    """Warn about unknown actions that are close to a known one.

    An action needs no declaration, so being unknown is not suspicious in itself.
    """
    known_actions = _known_actions()
    # Going backwards leaves each action with the first place that uses it.
    first_use = {use.action: use.where for use in reversed(list(uses))}
    for action, where in first_use.items():
        is_declared_permission = normalize_action(action, None) is None
        if is_declared_permission or action in known_actions:
            continue
        cutoff = _DOTTED_TYPO_SIMILARITY if "." in action else _TYPO_SIMILARITY
        matches = get_close_matches(action.lower(), sorted(known_actions), n=1, cutoff=cutoff)
        if matches:
            yield f"{where}: No model declares the action {action!r}. Did you mean {matches[0]!r}?"


def _known_actions() -> set[str]:
    known = {ALL_ACTIONS, *_STANDARD_ACTIONS, *EXPLICIT_ONLY_ACTIONS, *permission_names()}
    for action_by_model in declared_permissions().values():
        known.update(action_by_model.values())
    for code_rule in declared_code_rules:
        if code_rule.actions:
            known.update(action for action in code_rule.actions if isinstance(action, str))
    return known
