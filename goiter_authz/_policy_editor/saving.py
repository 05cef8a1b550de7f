"""Saves what a form or a request describes, always with ``by``."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from goiter_authz._writes.transaction import policy_transaction
from goiter_authz._writes.validation.rules import RuleReferences
from goiter_authz.models import Role, RoleAccess

_RULE_TERMS = (
    "effect",
    "priority",
    "starts_at",
    "expires_at",
    "description",
    "fields",
    "conditions",
)


def save_rule(rule: RoleAccess, values: Mapping[str, Any], by: Any) -> RoleAccess:
    """What is not among the values stays as it is. A new rule's scope defaults as in ``grant``."""
    for name in ("accessor", *_RULE_TERMS):
        if name in values:
            setattr(rule, name, values[name])
    # Setting the same group again would drop the model that a file limited it to.
    if "target" in values and (not rule.target_group_id or values["target"] != rule.target_group):
        rule.target = values["target"]
    if "action" in values:
        is_role = isinstance(values["action"], Role)
        rule.role, rule.action = (values["action"], "") if is_role else (None, values["action"])
    with policy_transaction(by):
        if values.get("scope"):
            rule.scope = values["scope"]
        elif rule.pk is None or "scope" in values:
            rule._scope_ref = None
            rule._scope_ref = RuleReferences([rule]).default_scope(rule)
        rule.save(by=by)
    return rule


def set_links(thing: Any, before: Iterable[Any], wanted: Collection[Any], by: Any) -> None:
    """``before`` holds only the links that the actor was shown, so the others stay."""
    is_role, before = isinstance(thing, Role), set(before)
    for other in before - set(wanted):
        (thing.remove_include if is_role else thing.remove_parent)(other, by)
    for other in (each for each in wanted if each not in before):
        (thing.add_include if is_role else thing.add_parent)(other, by)
