"""Puts a stored rule into words, for the admin, the audit log and explanations."""

import json
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

from django.core.exceptions import ObjectDoesNotExist
from django.utils.translation import gettext as _

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.constants import AUTHENTICATED
from goiter_authz._core.rule import ON_EVERYTHING, ON_GROUP, ON_OBJECT
from goiter_authz._core.wording import quoted
from goiter_authz._languages.conditions.comparisons import ANY
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import model_for_content_type
from goiter_authz.models._role_access import DENY


def rule_sentence(rule: RoleAccess) -> str:
    """Who may do what to which target, followed by a clause for each limit that the rule has."""
    if rule.effect == DENY:
        template = _("Deny %(accessor)s %(action)s on %(target)s")
    else:
        template = _("Allow %(accessor)s %(action)s on %(target)s")
    phrases = {
        "accessor": _accessor_phrase(rule),
        "action": _action_phrase(rule),
        "target": _target_phrase(rule),
    }

    clauses = [template % phrases]
    if rule.scope_type_id:
        clauses.append(_("within %s") % rule._scope_text())
    if rule.fields:
        field_names = ", ".join(str(name) for name in rule.fields)
        clauses.append(_("for the fields %s") % field_names)
    if rule.conditions:
        clauses.append(_("if %s") % _conditions_phrase(rule))
    if rule.priority:
        clauses.append(_("at priority %s") % rule.priority)
    if rule.starts_at:
        clauses.append(_("from %s") % _time_phrase(rule.starts_at))
    if rule.expires_at:
        clauses.append(_("until %s") % _time_phrase(rule.expires_at))
    return ", ".join(clauses)


def _accessor_phrase(rule: RoleAccess) -> str:
    if not rule.audience:
        return rule._name_of(rule.accessor)
    if rule.accessor is AUTHENTICATED:
        return _("every signed-in user")
    return _("anyone")


def _action_phrase(rule: RoleAccess) -> str:
    if rule.role_id:
        return _("the %s") % rule._name_of(rule.role)
    if rule.action == ALL_ACTIONS:
        return _("every action")
    return _("the action %s") % quoted(rule.action)


def _target_phrase(rule: RoleAccess) -> str:
    if rule.target_kind == ON_EVERYTHING:
        return _("everything")
    if rule.target_kind == ON_OBJECT:
        return _object_phrase(rule)

    if rule.target_type_id:
        objects = _("every %s") % _model_name(rule.target_type_id)
    else:
        objects = _("everything")
    if rule.target_kind == ON_GROUP:
        group = rule._name_of(rule.target_group)
        return _("%(what)s in %(group)s") % {"what": objects, "group": group}
    return objects


def _object_phrase(rule: RoleAccess) -> str:
    try:
        ref = rule._target_ref
    except ObjectDoesNotExist:  # its model no longer exists
        ref = None
    if ref is None:
        return _("a missing object")
    return rule._describe(ref)


def _model_name(type_id: int) -> str:
    model = model_for_content_type(type_id)
    if model is None:
        return _("object of a missing model")
    return str(model._meta.verbose_name)


def _conditions_phrase(rule: RoleAccess) -> str:
    try:
        return _blocks_phrase(rule.conditions)
    except (AttributeError, KeyError, TypeError):  # raw SQL can store anything
        return json.dumps(rule.conditions)


def _blocks_phrase(blocks: Iterable[Mapping[str, Mapping[str, Any]]]) -> str:
    comparisons = []
    for block in blocks:
        for operator, terms in block.items():
            if operator == ANY:
                phrases = {"path": terms["path"], "inner": _blocks_phrase(terms["conditions"])}
                comparisons.append(_("for some item of %(path)s (%(inner)s)") % phrases)
                continue
            operator_name = operator.replace("_", " ")
            for path, values in terms.items():
                shown_values = json.dumps(values, ensure_ascii=False)
                comparisons.append(f"{path} {operator_name} {shown_values}")
    return _(" and ").join(comparisons)


def _time_phrase(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M %Z}".strip()  # a naive time has no zone to end with
