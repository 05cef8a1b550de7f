"""Guards django-filter's filter sets: that of a ``FilterView``, and any in a page's context."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from django.http import HttpRequest

from goiter_authz._core.actions import VIEW
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.refusals import refusal
from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.form_choices import guard_choices
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.object_access import narrow_queryset
from goiter_authz._guards.query_paths import RunBackends, filter_and_record_paths, hidden_uses
from goiter_authz._guards.querysets import may_have_gained_rows
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz._tenancy.request import accessor_of


class _Guarded:
    """Attached to each filter set that has been guarded."""


def is_filterset(value: object) -> bool:
    """By its shape, since django-filter may not be installed."""
    return hasattr(type(value), "base_filters") and hasattr(type(value), "filter_queryset")


def guard_own_filterset(request: HttpRequest, filterset: Any) -> None:
    """Guard a filter set that the view built by itself, from any rows, and may have run."""
    if attached(filterset, _Guarded) is not None:
        return

    def narrow(rows: AnyQuerySet) -> AnyQuerySet:
        return narrow_queryset(request, rows, {VIEW: ()}) if is_registered(rows.model) else rows

    filterset.queryset = narrow(filterset.queryset.all())
    guard_filterset(request, filterset, narrow)
    filterset.form.full_clean()  # against the narrowed choices
    if vars(filterset).pop("_qs", None) is not None:
        # The page may hold the first result, so a filter on a hidden field must be refused now.
        vars(filterset)["_qs"] = filterset.qs


def guard_filterset(
    request: HttpRequest, filterset: Any, narrow: Callable[[AnyQuerySet], object]
) -> None:
    """Keep a filter set from offering, comparing or returning what is hidden."""
    attach(filterset, _Guarded())
    context = AccessorContext(accessor_of(request))
    guard_choices(context, filterset.form, filterset.queryset.model)

    def filter_queryset(original: RunBackends, queryset: AnyQuerySet) -> object:
        filtered, uses = filter_and_record_paths(original, queryset)
        if request.GET and hidden_uses(context, queryset, uses):
            raise refusal(context.accessor, VIEW, queryset.model)
        return narrow(filtered) if may_have_gained_rows(filtered, queryset) else filtered

    wrap_method(filterset, "filter_queryset", filter_queryset)
