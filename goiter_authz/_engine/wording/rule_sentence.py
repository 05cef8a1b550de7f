"""A stored rule, in words."""

import json
from typing import Any

from django.core.exceptions import ObjectDoesNotExist
from django.utils.translation import gettext as _

from goiter_authz._core.constants import AUTHENTICATED
from goiter_authz._core.rule import ON_EVERYTHING, ON_GROUP, ON_OBJECT
from goiter_authz._core.wording import display_name, quoted
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import model_for_content_type
from goiter_authz.models._role_access import DENY


def rule_sentence(rule: RoleAccess) -> str:
    template = (
        _("Deny %(accessor)s %(action)s on %(target)s")
        if rule.effect == DENY
        else _("Allow %(accessor)s %(action)s on %(target)s")
    )
    words = {"accessor": _accessor(rule), "action": _action(rule), "target": _target(rule)}
    clauses = [template % words]
    if rule.scope_type_id:
        clauses.append(_("within %s") % rule._scope_text())
    if rule.fields:
        clauses.append(_("for the fields %s") % ", ".join(map(str, rule.fields)))
    if rule.conditions:
        clauses.append(_("if %s") % _conditions(rule.conditions))
    if rule.priority:
        clauses.append(_("at priority %s") % rule.priority)
    if rule.starts_at:
        clauses.append(_("from %s") % f"{rule.starts_at:%Y-%m-%d %H:%M %Z}".strip())
    if rule.expires_at:
        clauses.append(_("until %s") % f"{rule.expires_at:%Y-%m-%d %H:%M %Z}".strip())
    return ", ".join(clauses)


def _conditions(blocks: Any) -> str:
    try:
        return _(" and ").join(
            f"{path} {operator.replace('_', ' ')} {json.dumps(values, ensure_ascii=False)}"
            for block in blocks
            for operator, pairs in block.items()
            for path, values in pairs.items()
        )
    except (AttributeError, TypeError):  # raw SQL can store anything
        return json.dumps(blocks)


def _accessor(rule: RoleAccess) -> str:
    if rule.audience:
        return _("every signed-in user") if rule.accessor is AUTHENTICATED else _("anyone")
    return display_name(rule.accessor)


def _action(rule: RoleAccess) -> str:
    if rule.role_id:
        return _("the %s") % display_name(rule.role)
    return _("every action") if rule.action == "*" else _("the action %s") % quoted(rule.action)


def _target(rule: RoleAccess) -> str:
    if rule.target_kind == ON_EVERYTHING:
        return _("everything")
    if rule.target_kind == ON_OBJECT:
        try:
            ref = rule._target_ref
        except ObjectDoesNotExist:
            ref = None
        return rule._describe(ref) if ref else _("a missing object")
    every = (
        _("every %s") % _model_name(rule.target_type_id) if rule.target_type_id else _("everything")
    )
    if rule.target_kind == ON_GROUP:
        return _("%(what)s in %(group)s") % {
            "what": every,
            "group": display_name(rule.target_group),
        }
    return every


def _model_name(type_id: int) -> str:
    model = model_for_content_type(type_id)
    return str(model._meta.verbose_name) if model else _("object of a missing model")
