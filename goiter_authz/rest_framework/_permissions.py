"""The permission class."""

from typing import Any

from django.db.models import Model
from rest_framework.permissions import AND, NOT, OR, SAFE_METHODS, BasePermission

from goiter_authz import authz
from goiter_authz._engine import lists
from goiter_authz._engine.inquiry import Inquiry
from goiter_authz._policy.actions import ADD, VIEW
from goiter_authz.rest_framework._asking import accessor_of, asked, model_of, view_fields
from goiter_authz.rest_framework._watch import Watch


class AuthzPermission(BasePermission):
    """Checks each request under its action, narrows lists, and judges what the view saves."""

    def has_permission(self, request: Any, view: Any) -> bool:
        if getattr(view, "_ignore_model_permissions", False):  # a router's index
            return True
        accessor, model = accessor_of(request), model_of(view)
        question = asked(view, request.method)
        if not is_waived(request, view):
            Watch.over(view)
        if question is None or question.on_object:
            # The object decides. A stranger who could get none is asked to sign in instead.
            return accessor.is_authenticated or authz.can_any(accessor, VIEW, model)
        if not hasattr(view, "get_queryset") and question.action != ADD:
            return authz.can(accessor, question.action, model)  # there is nothing to narrow
        # Owning one row gives every action on it, which must not open a write to a whole list.
        wide = question.custom and request.method not in SAFE_METHODS
        return lists.can_any(Inquiry(accessor), question.action, model, None, wide=wide)

    def has_object_permission(self, request: Any, view: Any, obj: Model) -> bool:
        accessor, fields = accessor_of(request), view_fields(view)
        question = asked(view, request.method)
        watch: Watch | None = getattr(view, "_authz_watch", None)
        visible = authz.can(accessor, VIEW, obj, fields=fields)
        if watch:
            watch.hidden = not visible
        action = question.action if question else VIEW
        return visible and authz.can(accessor, action, obj, fields=fields)


def is_waived(request: Any, view: Any) -> bool:
    """Does a class joined to ours by ``|`` admit the request, whatever the object?"""
    ours = [each for each in view.get_permissions() if _holds_ours(each)]
    return bool(ours) and all(_admits_alone(each, request, view) for each in ours)


def _operands(permission: Any) -> list[Any]:
    return [permission.op1, permission.op2] if type(permission) in (AND, OR) else []


def _holds_ours(permission: Any) -> bool:
    return isinstance(permission, AuthzPermission) or any(map(_holds_ours, _operands(permission)))


def _admits_alone(permission: Any, request: Any, view: Any) -> bool:
    if operands := _operands(permission):
        combine = all if isinstance(permission, AND) else any
        return combine(_admits_alone(each, request, view) for each in operands)
    looks_at_objects = isinstance(permission, NOT) or (
        type(permission).has_object_permission is not BasePermission.has_object_permission
    )
    return not looks_at_objects and bool(permission.has_permission(request, view))
