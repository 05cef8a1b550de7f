"""Whether a request gets an object, a 403 or a 404, and which rows its lists keep.

An object that the accessor may not view, or that lies outside the scope that the request names, is
*hidden*. It gets a 404, so that nobody learns that it exists. Only a visible object gets a 403.
The admin has no function here for one object: it looks each up in a narrowed queryset.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import Enum, auto

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model
from django.http import Http404, HttpRequest

from goiter_authz._core.actions import ADD, VIEW
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.api import can, permitted, require
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.lists.can_any import is_allowed_on_any
from goiter_authz._engine.refusals import announce_refusal
from goiter_authz._guards.querysets import narrow_any
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz._tenancy.current_scope import request_scope_filter, request_scope_for
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.models._references import unfiltered


class ObjectAccess(Enum):
    ALLOWED = auto()
    FORBIDDEN = auto()  # 403
    HIDDEN = auto()  # 404


def _is_hidden(
    context: AccessorContext, request: HttpRequest, obj: Model, view_fields: FieldNames
) -> bool:
    scope = request_scope_for(request, obj.__class__)
    return not evaluate(context, VIEW, obj, scope, view_fields).allowed


def object_access(
    context: AccessorContext,
    request: HttpRequest,
    obj: Model,
    action: str | None,
    *,
    view_fields: FieldNames,
    action_fields: FieldNames,
) -> ObjectAccess:
    """Decide on an object that the response may show: it needs ``view``, then the action."""
    if _is_hidden(context, request, obj, view_fields):
        return ObjectAccess.HIDDEN
    if action is None or evaluate(context, action, obj, None, action_fields).allowed:
        return ObjectAccess.ALLOWED
    return ObjectAccess.FORBIDDEN


def require_object_access(
    request: HttpRequest, obj: Model, action: str | None, *, action_fields: FieldNames
) -> None:
    """Like ``object_access``, but raise ``Http404`` or ``AccessDenied``.

    It is for views with templates. Those can print any field, so all must be viewable.
    """
    accessor = accessor_of(request)
    if _is_hidden(AccessorContext(accessor), request, obj, view_fields=()):
        announce_refusal(accessor, VIEW, obj)
        raise Http404
    if action is not None:
        require(accessor, action, obj, fields=action_fields)


def require_action(
    request: HttpRequest, action: str, target: Model | type[Model] | None, fields: FieldNames
) -> None:
    """Require the action alone. ``view`` only chooses between ``Http404`` and ``AccessDenied``."""
    accessor = accessor_of(request)
    if isinstance(target, Model):
        scope = request_scope_for(request, type(target))
        if can(accessor, action, target, scope=scope, fields=fields):
            return
        if _is_hidden(AccessorContext(accessor), request, target, ANY_FIELD):
            announce_refusal(accessor, action, target)
            raise Http404
    require(accessor, action, target, fields=fields)


def is_guarded_row(row: object) -> bool:
    """Is this an instance of a registered model?"""
    return isinstance(row, Model) and is_registered(row.__class__)


def is_allowed_or_unguarded(
    context: AccessorContext, action: str, row: object, fields: FieldNames = ()
) -> bool:
    """Check a row that was reached from another. No rule restricts an unregistered model."""
    if not is_guarded_row(row):
        return True
    return evaluate(context, action, row, None, fields).allowed


def may_act_on_some_row(request: HttpRequest, action: str, model: type[Model]) -> bool:
    """The gate of a list or a create view. ``add`` must hold in the scope of the request."""
    scope = request_scope_for(request, model) if action == ADD else None
    return is_allowed_on_any(AccessorContext(accessor_of(request)), action, model, scope)


def may_act_by_model_level_rule(request: HttpRequest, action: str, model: type[Model]) -> bool:
    """A stricter gate, which ownership and rules on single objects do not open."""
    scope = request_scope_for(request, model)
    context = AccessorContext(accessor_of(request))
    return is_allowed_on_any(context, action, model, scope, model_level_only=True)


def narrow_queryset(
    request: HttpRequest, queryset: AnyQuerySet, fields_by_action: Mapping[str, FieldNames]
) -> AnyQuerySet:
    """Keep the rows in the scope of the request on which every one of the actions is allowed."""
    accessor = accessor_of(request)

    def narrow(rows: AnyQuerySet) -> AnyQuerySet:
        for action, fields in fields_by_action.items():
            rows = permitted(accessor, action, rows, fields=fields)
        return rows.filter(request_scope_filter(request, rows.model))

    return narrow_any(queryset, narrow)


def narrow_rows(
    request: HttpRequest, rows: Sequence[Model], fields_by_action: Mapping[str, FieldNames]
) -> list[Model]:
    """``narrow_queryset`` for rows that have been fetched already."""
    if not all(isinstance(row, Model) for row in rows):
        raise ImproperlyConfigured("A guarded list must be a queryset, or hold model instances.")
    kept: set[tuple[type[Model], object]] = set()
    for model in {type(row) for row in rows}:
        keys = [row.pk for row in rows if type(row) is model]
        allowed = narrow_queryset(request, unfiltered(model).filter(pk__in=keys), fields_by_action)
        kept.update((model, key) for key in allowed.values_list("pk", flat=True))
    return [row for row in rows if (type(row), row.pk) in kept]
