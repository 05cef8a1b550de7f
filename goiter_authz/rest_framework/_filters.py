"""Narrows a view's queryset."""

from typing import Any

from django.db.models import QuerySet
from rest_framework.filters import BaseFilterBackend

from goiter_authz import authz
from goiter_authz._core.actions import ADD, VIEW
from goiter_authz._tenancy.current_scope import request_scope_filter
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.rest_framework._composed_permissions import is_waived
from goiter_authz.rest_framework._request_action import action_fields, asked, view_fields


class AuthzFilter(BaseFilterBackend):
    """Leaves the rows that the user may view and, in an action on a list, do that action to."""

    def filter_queryset(self, request: Any, queryset: Any, view: Any) -> Any:
        # AuthzPermission narrows before any backend runs, and twice would cost twice.
        if getattr(view, "_authz_filtering", False) or is_waived(request, view):
            return queryset
        return narrowed(request, queryset, view)


def narrowed(request: Any, queryset: Any, view: Any) -> QuerySet[Any]:
    question, is_watched = asked(view, request.method), hasattr(view, "_authz_watch")
    needs = {VIEW: view_fields(view)}
    if question and not question.on_object and question.action != ADD:
        needs[question.action] = action_fields(view, question)
    for action, fields in needs.items():
        # Alone, the filter cannot keep ordering and search off a hidden field.
        fields = fields if is_watched else ()
        queryset = authz.permitted(accessor_of(request), action, queryset, fields=fields)
    return queryset.filter(request_scope_filter(request, queryset.model))  # type: ignore[no-any-return]
