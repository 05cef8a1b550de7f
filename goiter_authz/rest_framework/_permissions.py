"""The permission class, and the mixin that keeps it on a view."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from django.db.models import Model
from django.http import Http404
from rest_framework.exceptions import NotFound
from rest_framework.permissions import SAFE_METHODS, BasePermissionMetaclass
from rest_framework.request import Request

from goiter_authz import authz
from goiter_authz._core.actions import ADD, VIEW
from goiter_authz._guards.method_wrapping import classes_before, wrap_method
from goiter_authz._guards.object_access import may_act_by_model_level_rule, may_act_on_some_row
from goiter_authz._tenancy.current_scope import scope_of_request
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.rest_framework._base_classes import BaseAuthzPermission, HidesFields
from goiter_authz.rest_framework._composed_permissions import holds_ours, is_waived
from goiter_authz.rest_framework._request_action import request_action, view_model
from goiter_authz.rest_framework._view_guard import guard_view

if TYPE_CHECKING:  # DRF imports our classes while it defines APIView, if its settings name them
    from rest_framework.views import APIView


class _AskedFirstMetaclass(BasePermissionMetaclass):
    """Turns ``Other | AuthzPermission`` into ``AuthzPermission | Other``.

    DRF stops at the first yes, and a class that only looks at objects says yes to any list. Ours
    would then never be asked, and never install its guards.
    """

    def __ror__(cls, other: Any) -> Any:
        return cls | other


class AuthzPermission(BaseAuthzPermission, metaclass=_AskedFirstMetaclass):
    """Checks each request under its action, narrows lists, and judges what the view saves."""

    def has_permission(self, request: Request, view: APIView) -> bool:
        if getattr(view, "_ignore_model_permissions", False):  # a router's index
            return True
        if is_waived(request, view):
            return True
        accessor = accessor_of(request)
        guard_view(view)
        try:
            model = view_model(view)
        except TypeError:
            if accessor.is_authenticated:
                raise
            return False  # its get_queryset() takes a user for granted
        try:
            scope_of_request(request, named=True)
        except Http404:
            if accessor.is_authenticated:
                raise NotFound from None
            return False
        return _may_run_handler(request, view, model)

    def has_object_permission(self, request: Request, view: APIView, obj: Model) -> bool:
        if is_waived(request, view):
            return True
        return guard_view(view).has_object_permission(request, obj)


def _may_run_handler(request: Request, view: APIView, model: type[Model]) -> bool:
    """Decide what can be decided before any row is read."""
    accessor = accessor_of(request)
    requested = request_action(view, request)
    if requested is None or requested.is_on_object:
        # The object decides. A stranger who could get none is asked to sign in instead.
        return accessor.is_authenticated or authz.can_any(accessor, VIEW, model)
    if not hasattr(view, "get_queryset") and requested.action != ADD:
        return authz.can(accessor, requested.action, model)  # there is nothing to narrow
    if requested.is_custom and request.method not in SAFE_METHODS:
        # Owning one row gives every action on it, which must not open a write to a whole list.
        return may_act_by_model_level_rule(request, requested.action, model)
    return may_act_on_some_row(request, requested.action, model)


class AuthzViewSetMixin(HidesFields):
    """Adds the permission, the filter and the serializer's guards to whatever the view has."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        wrap_method(self, "get_permissions", _get_permissions)
        wrap_method(self, "check_permissions", partial(_check_permissions, cast("APIView", self)))

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # By module, because APIView cannot be imported while DRF loads its settings.
        earlier_modules = [base.__module__ for base in classes_before(AuthzViewSetMixin, cls)]
        if "rest_framework.views" in earlier_modules:
            raise TypeError(f"List AuthzViewSetMixin before the view class in {cls.__name__}.")


def _get_permissions(original: Callable[[], Iterable[object]]) -> list[object]:
    permissions = list(original())
    if not any(holds_ours(permission) for permission in permissions):
        permissions.append(AuthzPermission())
    return permissions


def _check_permissions(
    view: APIView, original: Callable[[Request], None], request: Request
) -> None:
    if not is_waived(request, view):
        guard_view(view)  # whether or not DRF gets as far as asking our class
    original(request)
