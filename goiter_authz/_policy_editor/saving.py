"""Saves what a form or an API request describes.

Every write passes ``by``, so it is refused unless the manager may delegate what it confers.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

from goiter_authz._core.constants import Accessor
from goiter_authz._writes.transaction import policy_transaction
from goiter_authz._writes.validation.rules import RuleReferences
from goiter_authz.models import Group, Role, RoleAccess

# A form's cleaned_data or a serializer's validated_data. Each field has a type of its own.
CleanedValues: TypeAlias = Mapping[str, Any]

# The values that are copied to a rule just as they are.
_PLAIN_RULE_ATTRIBUTES = (
    "accessor",
    "effect",
    "priority",
    "starts_at",
    "expires_at",
    "description",
    "fields",
    "conditions",
)


def save_rule(rule: RoleAccess, values: CleanedValues, by: Accessor) -> None:
    """Apply the values to a new or a stored rule, and save it.

    Whatever is not among the values stays as it is. An empty scope, or a new rule without one,
    gets the same default scope as in ``grant()``.
    """
    for name in _PLAIN_RULE_ATTRIBUTES:
        if name in values:
            setattr(rule, name, values[name])
    if "target" in values:
        _set_target(rule, values["target"])
    if "action" in values:
        _set_action_or_role(rule, values["action"])

    with policy_transaction(by):
        if values.get("scope"):
            rule.scope = values["scope"]
        elif rule.pk is None or "scope" in values:
            # Clear the old scope first, so that it plays no part in finding the default.
            rule._scope_ref = None
            rule._scope_ref = RuleReferences([rule]).default_scope(rule)
        rule.save(by=by)


def _set_target(rule: RoleAccess, target: object) -> None:
    # A rule file can limit a rule on a group to one model. Setting the same group again would
    # drop that limit.
    if rule.target_group_id and target == rule.target_group:
        return
    rule.target = target


def _set_action_or_role(rule: RoleAccess, action_or_role: str | Role) -> None:
    if isinstance(action_or_role, Role):
        rule.role = action_or_role
        rule.action = ""
    else:
        rule.role = None
        rule.action = action_or_role


def set_parents(
    group: Group, shown: Iterable[Group], wanted: Collection[Group], by: Accessor
) -> None:
    """Replace the parents that the manager was shown. Those hidden from the manager stay."""
    current = set(shown)
    for parent in current.difference(wanted):
        group.remove_parent(parent, by)
    for parent in wanted:
        if parent not in current:
            group.add_parent(parent, by)


def set_included_roles(
    role: Role, shown: Iterable[Role], wanted: Collection[Role], by: Accessor
) -> None:
    """Replace the included roles that the manager was shown. Those hidden from the manager stay."""
    current = set(shown)
    for included in current.difference(wanted):
        role.remove_include(included, by)
    for included in wanted:
        if included not in current:
            role.add_include(included, by)
