"""Narrows a view's queryset."""

from typing import Any

from django.db.models import QuerySet
from rest_framework.filters import BaseFilterBackend

from goiter_authz import authz
from goiter_authz._policy.actions import ADD, VIEW
from goiter_authz.rest_framework._asking import accessor_of, asked, view_fields


class AuthzFilter(BaseFilterBackend):
    """Leaves the rows that the user may view and, in an action on a list, do that action to."""

    def filter_queryset(self, request: Any, queryset: Any, view: Any) -> QuerySet[Any]:
        # AuthzPermission narrows too, and the same filter twice would cost twice.
        is_done = queryset is getattr(view, "_authz_narrowed", None)
        return queryset if is_done else narrowed(request, queryset, view)


def narrowed(request: Any, queryset: Any, view: Any) -> QuerySet[Any]:
    question = asked(view, request.method)
    actions = {VIEW}
    if question and not question.on_object and question.action != ADD:
        actions.add(question.action)
    for action in sorted(actions):
        queryset = authz.permitted(accessor_of(request), action, queryset, fields=view_fields(view))
    return queryset  # type: ignore[no-any-return]
