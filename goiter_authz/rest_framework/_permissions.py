"""The permission class, and the mixin that keeps it on a view."""

from functools import partial
from typing import Any

from django.db.models import Model
from django.http import Http404
from rest_framework.exceptions import NotFound
from rest_framework.permissions import SAFE_METHODS, BasePermission, BasePermissionMetaclass

from goiter_authz import authz
from goiter_authz._core.actions import ADD, VIEW
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.lists.list_objects import is_allowed_on_any
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._tenancy.current_scope import request_scope_for, scope_of_request
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.rest_framework._composed_permissions import holds_ours, is_waived
from goiter_authz.rest_framework._request_action import asked, model_of
from goiter_authz.rest_framework._view_guard import ViewGuard


class _AskedFirst(BasePermissionMetaclass):
    def __ror__(cls, other: Any) -> Any:
        # DRF stops at the first yes, and a class that only looks at objects says yes to any list.
        return cls | other


class AuthzPermission(BasePermission, metaclass=_AskedFirst):
    """Checks each request under its action, narrows lists, and judges what the view saves."""

    _is_ours = True

    def has_permission(self, request: Any, view: Any) -> bool:
        if getattr(view, "_ignore_model_permissions", False):  # a router's index
            return True
        if is_waived(request, view):
            return True
        accessor, question = accessor_of(request), asked(view, request.method)
        ViewGuard.over(view)
        try:
            model = model_of(view)
        except TypeError:
            if accessor.is_authenticated:
                raise
            return False  # its get_queryset() takes a user for granted
        try:
            scope_of_request(request, named=True)
        except Http404:
            if not accessor.is_authenticated:
                return False
            raise NotFound from None
        if question is None or question.on_object:
            # The object decides. A stranger who could get none is asked to sign in instead.
            return accessor.is_authenticated or authz.can_any(accessor, VIEW, model)
        if not hasattr(view, "get_queryset") and question.action != ADD:
            return authz.can(accessor, question.action, model)  # there is nothing to narrow
        # Owning one row gives every action on it, which must not open a write to a whole list.
        wide = question.custom and request.method not in SAFE_METHODS
        scope = request_scope_for(request, model) if wide or question.action == ADD else None
        return is_allowed_on_any(
            AccessorContext(accessor), question.action, model, scope, wide=wide
        )

    def has_object_permission(self, request: Any, view: Any, obj: Model) -> bool:
        if is_waived(request, view):
            return True
        return ViewGuard.over(view).allows(request, obj)


class AuthzViewSetMixin:
    """Adds the permission, the filter and the serializer's guards to whatever the view has."""

    _hides_fields = True

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        wrap_method(self, "get_permissions", _with_ours)
        wrap_method(self, "check_permissions", partial(_watched, self))

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        before = cls.__mro__[: cls.__mro__.index(AuthzViewSetMixin)]
        if any(each.__module__ == "rest_framework.views" for each in before):
            raise TypeError(f"List AuthzViewSetMixin before the view class in {cls.__name__}.")


def _watched(view: Any, original: Any, request: Any) -> None:
    if not is_waived(request, view):
        ViewGuard.over(view)  # whether or not DRF gets as far as asking our class
    original(request)


def _with_ours(original: Any) -> list[Any]:
    found = list(original())
    return found if any(map(holds_ours, found)) else [*found, AuthzPermission()]
