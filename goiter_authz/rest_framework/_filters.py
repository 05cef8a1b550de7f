"""Narrows a view's queryset."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rest_framework.filters import BaseFilterBackend
from rest_framework.request import Request

from goiter_authz._core.actions import ADD, VIEW
from goiter_authz._guards.attachment import attached
from goiter_authz._guards.object_access import narrow_queryset
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz.rest_framework._composed_permissions import is_waived
from goiter_authz.rest_framework._request_action import action_fields, request_action, view_fields
from goiter_authz.rest_framework._view_state import ViewState

if TYPE_CHECKING:  # DRF imports our classes while it defines APIView, if its settings name them
    from rest_framework.views import APIView


class AuthzFilter(BaseFilterBackend):
    """Leaves the rows that the user may view and, in an action on a list, do that action to."""

    def filter_queryset(
        self, request: Request, queryset: AnyQuerySet, view: APIView
    ) -> AnyQuerySet:
        state = attached(view, ViewState)
        if state is not None and state.is_filtering:
            return queryset  # AuthzPermission has narrowed it, and twice would cost twice
        if is_waived(request, view):
            return queryset
        return narrow_for_view(request, queryset, view)


def narrow_for_view(request: Request, queryset: AnyQuerySet, view: APIView) -> AnyQuerySet:
    """Keep the rows that this request to this view may work with."""
    fields_by_action = {VIEW: view_fields(view)}
    requested = request_action(view, request)
    if requested is not None and not requested.is_on_object and requested.action != ADD:
        fields_by_action[requested.action] = action_fields(view, requested)
    if attached(view, ViewState) is None:
        # Alone, the filter cannot keep ordering and search off a hidden field, so all are needed.
        fields_by_action = dict.fromkeys(fields_by_action, ())
    return narrow_queryset(request, queryset, fields_by_action)
