"""Guards the filter set of django-filter's ``FilterView``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from django.http import HttpRequest

from goiter_authz._core.actions import VIEW
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.refusals import refusal
from goiter_authz._guards.form_choices import guard_choices
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.query_paths import RunBackends, filter_and_record_paths, hidden_uses
from goiter_authz._guards.querysets import may_have_gained_rows
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz._tenancy.request import accessor_of


def guard_filterset(
    request: HttpRequest, filterset: Any, narrow: Callable[[AnyQuerySet], object]
) -> None:
    """Keep a filter set from offering, comparing or returning what is hidden."""
    context = AccessorContext(accessor_of(request))
    guard_choices(context, filterset.form, filterset.queryset.model)

    def filter_queryset(original: RunBackends, queryset: AnyQuerySet) -> object:
        filtered, uses = filter_and_record_paths(original, queryset)
        if request.GET and hidden_uses(context, queryset, uses):
            raise refusal(context.accessor, VIEW, queryset.model)
        return narrow(filtered) if may_have_gained_rows(filtered, queryset) else filtered

    wrap_method(filterset, "filter_queryset", filter_queryset)
