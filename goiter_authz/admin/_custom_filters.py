"""Keeps a host's own search and list filters from comparing what is hidden.

They name no fields beforehand, so the guard watches what they ask of the queryset.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from django.contrib.admin import FieldListFilter, ListFilter, ModelAdmin
from django.http import HttpRequest

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.query_paths import added_uses, filter_and_record_paths, hidden_uses
from goiter_authz._guards.type_aliases import AnyModelAdmin, AnyQuerySet


def guarded_search(
    model_admin: AnyModelAdmin,
    search: Callable[..., tuple[AnyQuerySet, bool]],
    request: HttpRequest,
    queryset: AnyQuerySet,
    term: str,
) -> tuple[AnyQuerySet, bool]:
    """Run ``get_search_results()``. If the term is compared with a hidden value, find nothing."""
    context = AccessorContext(request.user)
    is_stock = type(model_admin).get_search_results is ModelAdmin.get_search_results
    if is_stock or not term or context.forced_decision:
        return search(request, queryset, term)
    may_have_duplicates = False

    def find(text: str, rows: AnyQuerySet) -> AnyQuerySet:
        nonlocal may_have_duplicates
        found, has_joins = search(request, rows, text)
        may_have_duplicates |= has_joins
        return found

    found, uses = filter_and_record_paths(partial(find, term), queryset)
    hidden = hidden_uses(context, model_admin.get_queryset(request), uses)
    if hidden:
        # What the search does whatever the term is not the user's doing.
        _found, usual_uses = filter_and_record_paths(partial(find, ""), queryset)
        if added_uses(hidden, usual_uses):
            return queryset.none(), False
    return found, may_have_duplicates


def guard_list_filter(model_admin: AnyModelAdmin, spec: ListFilter) -> None:
    """Make a filter find nothing if the user's choice is compared with a hidden value."""

    def filter_rows(original: Callable[..., Any], request: HttpRequest, rows: AnyQuerySet) -> Any:
        context = AccessorContext(request.user)
        if context.forced_decision or not spec.used_parameters:
            return original(request, rows)
        filtered, uses = filter_and_record_paths(partial(original, request), rows)
        if hidden_uses(context, model_admin.get_queryset(request), uses):
            return rows.none()
        return filtered

    # Django's own filters compare just their field, which has been checked.
    if type(spec).queryset is not FieldListFilter.queryset:
        wrap_method(spec, "queryset", filter_rows)
