"""Template tags for permission checks. Load them with ``{% load authz %}``.

Each tag asks about ``request.user`` unless it is given ``user=``. A misspelt variable reaches a
tag as an empty string, so an argument that is empty or None gives a no, never a wider question.
"""

from collections.abc import Iterable
from typing import cast

from django import template
from django.apps import apps
from django.contrib.auth.models import AnonymousUser
from django.db.models import Model
from django.template import Context

from goiter_authz import authz
from goiter_authz._core.constants import OMITTED, ROOT, Accessor, Omitted, Scope

register = template.Library()


@register.simple_tag(takes_context=True)
def can(
    context: Context,
    action: str,
    target: object = OMITTED,
    *,
    scope: Scope | None = ROOT,
    fields: str | None = "",
    user: Accessor | Omitted | None = OMITTED,
) -> bool:
    """Check one action: ``{% can "change" invoice as may_change %}``.

    The target is an object or a model's label. ``fields`` has names with commas or spaces between.
    """
    resolved_target = _resolve_target(target)
    if resolved_target is None and target is not OMITTED:
        return False
    if not action or _is_missing(scope) or fields is None:
        return False
    field_names = fields.replace(",", " ").split()
    accessor = _accessor(context, user)
    return authz.can(accessor, action, resolved_target, scope=scope, fields=field_names)


@register.simple_tag(takes_context=True)
def can_any(
    context: Context,
    action: str,
    model: str,
    *,
    scope: Scope | None = ROOT,
    user: Accessor | Omitted | None = OMITTED,
) -> bool:
    """Gate a menu item: ``{% can_any "view" "billing.Invoice" as show_menu %}``."""
    model_class = _resolve_target(model)
    if not action or _is_missing(scope) or not isinstance(model_class, type):
        return False
    return authz.can_any(_accessor(context, user), action, model_class, scope=scope)


@register.simple_tag(takes_context=True)
def permitted_fields(
    context: Context, action: str, obj: object, *, user: Accessor | Omitted | None = OMITTED
) -> frozenset[str]:
    """Get the names of the permitted fields: ``{% permitted_fields "view" invoice as shown %}``."""
    if not action or not isinstance(obj, Model):
        return frozenset()
    return authz.permitted_fields(_accessor(context, user), action, obj)


@register.simple_tag(takes_context=True)
def prefetch(
    context: Context, objects: Iterable[Model] | None, *, user: Accessor | Omitted | None = OMITTED
) -> str:
    """Read ahead for a loop that checks each object: ``{% prefetch invoices %}``."""
    authz.prefetch(_accessor(context, user), objects or ())
    return ""


def _accessor(context: Context, user: Accessor | Omitted | None) -> Accessor:
    if user is OMITTED:
        # Not the variable "user": a page about some other user would have replaced it.
        request = getattr(context, "request", None) or context.get("request")
        user = getattr(request, "user", None)
    if _is_missing(user):
        return AnonymousUser()
    return cast(Accessor, user)


def _is_missing(value: object) -> bool:
    """A row is never missing, though its model may define ``__len__`` or ``__bool__``."""
    return not isinstance(value, Model) and not value


def _resolve_target(target: object) -> Model | type[Model] | None:
    """Return an object as it is, the model for a label, and None for anything else.

    Models are given by label because a template would call a model class.
    """
    if isinstance(target, Model):
        return target
    if isinstance(target, str) and "." in target:
        return apps.get_model(target)
    return None
