"""The permission class, and the mixin that keeps it on a view."""

from typing import Any

from django.db.models import Model
from django.http import Http404
from rest_framework.exceptions import NotFound
from rest_framework.permissions import SAFE_METHODS, BasePermission

from goiter_authz import authz
from goiter_authz._engine import current, lists
from goiter_authz._engine.inquiry import Inquiry
from goiter_authz._policy.actions import ADD, VIEW
from goiter_authz._wrapping import wrap
from goiter_authz.rest_framework._asking import action_fields, asked, model_of, view_fields
from goiter_authz.rest_framework._composing import holds_ours, is_waived
from goiter_authz.rest_framework._watch import Watch


class AuthzPermission(BasePermission):
    """Checks each request under its action, narrows lists, and judges what the view saves."""

    _is_ours = True

    def has_permission(self, request: Any, view: Any) -> bool:
        if getattr(view, "_ignore_model_permissions", False):  # a router's index
            return True
        accessor, model = current.accessor_of(request), model_of(view)
        if is_waived(request, view):
            return True
        question = asked(view, request.method)
        Watch.over(view)
        try:
            current.scope_of(request, named=True)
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
        scope = current.fence_for(request, model) if wide or question.action == ADD else None
        return lists.can_any(Inquiry(accessor), question.action, model, scope, wide=wide)

    def has_object_permission(self, request: Any, view: Any, obj: Model) -> bool:
        if is_waived(request, view):
            return True
        accessor, question = current.accessor_of(request), asked(view, request.method)
        scope = current.fence_for(request, obj.__class__)
        visible = authz.can(accessor, VIEW, obj, scope=scope, fields=view_fields(view))
        Watch.over(view).hidden = not visible
        if not visible or question is None:
            return visible
        return authz.can(accessor, question.action, obj, fields=action_fields(view, question))


class AuthzViewSetMixin:
    """Adds the permission, the filter and the serializer's guards to whatever the view has."""

    _hides_fields = True

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        wrap(self, "get_permissions", _with_ours)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        before = cls.__mro__[: cls.__mro__.index(AuthzViewSetMixin)]
        if any(each.__module__ == "rest_framework.views" for each in before):
            raise TypeError(f"List AuthzViewSetMixin before the view class in {cls.__name__}.")


def _with_ours(original: Any) -> list[Any]:
    found = list(original())
    return found if any(map(holds_ours, found)) else [*found, AuthzPermission()]
