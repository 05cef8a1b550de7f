"""``{% load authz %}``. A variable that is missing or None gives a no."""

from typing import Any

from django import template
from django.apps import apps
from django.contrib.auth.models import AnonymousUser
from django.db.models import Model

from goiter_authz import authz
from goiter_authz._core.constants import OMITTED, ROOT

register = template.Library()


def _accessor(context: Any, user: Any) -> Any:
    if user is OMITTED:
        # Not "user", which a page about some user would have replaced.
        user = getattr(getattr(context, "request", None) or context.get("request"), "user", None)
    return user or AnonymousUser()


def _target(target: Any) -> Any:
    """A template would call a model class, so models go by their labels."""
    if isinstance(target, str) and "." in target:
        return apps.get_model(target)
    return target if isinstance(target, Model) else None


@register.simple_tag(takes_context=True)
def can(
    context: Any,
    action: str,
    target: Any = OMITTED,
    *,
    scope: Any = ROOT,
    fields: str = "",
    user: Any = OMITTED,
) -> bool:
    """``{% can "change" invoice as may_change %}``"""
    found = _target(target)
    if not action or not scope or (found is None and target is not OMITTED):
        return False
    names = fields.replace(",", " ").split()
    return authz.can(_accessor(context, user), action, found, scope=scope, fields=names)


@register.simple_tag(takes_context=True)
def can_any(
    context: Any, action: str, model: str, *, scope: Any = ROOT, user: Any = OMITTED
) -> bool:
    """``{% can_any "view" "billing.Invoice" as show_menu %}``"""
    found = _target(model)
    if not action or not scope or not isinstance(found, type):
        return False
    return authz.can_any(_accessor(context, user), action, found, scope=scope)


@register.simple_tag(takes_context=True)
def permitted_fields(context: Any, action: str, obj: Any, *, user: Any = OMITTED) -> frozenset[str]:
    """``{% permitted_fields "view" invoice as shown %}``"""
    if not action or not isinstance(obj, Model):
        return frozenset()
    return authz.permitted_fields(_accessor(context, user), action, obj)


@register.simple_tag(takes_context=True)
def prefetch(context: Any, objects: Any, *, user: Any = OMITTED) -> str:
    """``{% prefetch invoices %}``, before a loop that checks each."""
    authz.prefetch(_accessor(context, user), objects or ())
    return ""
