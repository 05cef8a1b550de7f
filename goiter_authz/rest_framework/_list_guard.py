"""Guards the rows that a DRF view lists: its queryset, its filters and its pages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from django.db.models import QuerySet
from rest_framework.pagination import CursorPagination

from goiter_authz import authz
from goiter_authz._core.actions import VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._guards.field_access import may_read_on_list
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.query_paths import RunBackends, filter_and_record_paths
from goiter_authz._guards.querysets import may_have_gained_rows
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.rest_framework._filters import narrow_for_view
from goiter_authz.rest_framework._lazy_queryset import LazyQuerySet, QuerySetAttribute
from goiter_authz.rest_framework._query_parameters import (
    parameters_name_hidden_field,
    with_narrowed_choices,
)
from goiter_authz.rest_framework._request_action import view_fields
from goiter_authz.rest_framework._view_state import ViewState

if TYPE_CHECKING:  # DRF imports our classes while it defines APIView, if its settings name them
    from rest_framework.views import APIView


class ListGuard:
    """Narrows a queryset at whichever step the view first hands it to DRF, and only once."""

    def __init__(self, view: APIView, state: ViewState) -> None:
        self.view = view
        self.request = view.request
        self.state = state
        self.queryset_attribute = QuerySetAttribute(view, self._narrow)
        self._filtered_queryset: AnyQuerySet | None = None

    def install(self) -> None:
        view = self.view
        wrap_method(view, "get_queryset", self._get_queryset)
        wrap_method(view, "filter_queryset", self._filter_queryset)
        wrap_method(view, "paginate_queryset", self._paginate_queryset)
        if hasattr(view, "filter_backends") and view.filter_backends:
            view.filter_backends = [
                with_narrowed_choices(backend) for backend in view.filter_backends
            ]

    def _narrow(self, queryset: AnyQuerySet) -> AnyQuerySet:
        self.state.has_guarded_rows = True
        narrowed = narrow_for_view(self.request, queryset, self.view)
        self.state.narrowed_queryset = narrowed
        return narrowed

    def _get_queryset(self, original: Callable[[], AnyQuerySet]) -> AnyQuerySet:
        with self.queryset_attribute.unnarrowed():
            queryset = original()
        if self.state.is_fetching_object:
            return queryset  # the one row is checked, which is quicker and needs no list
        return self._narrow(queryset)

    def _filter_queryset(self, original: RunBackends, queryset: AnyQuerySet) -> AnyQuerySet:
        state = self.state
        if isinstance(queryset, LazyQuerySet):
            queryset = queryset.narrowed()
        if not state.is_fetching_object and queryset is not state.narrowed_queryset:
            queryset = narrow_for_view(self.request, queryset, self.view)
            state.has_guarded_rows = True
        state.is_filtering = True
        try:
            filtered = self._run_backends(original, queryset)
        finally:
            state.is_filtering = False
        if not state.is_fetching_object and may_have_gained_rows(filtered, queryset):
            filtered = self._narrow(filtered)
        self._filtered_queryset = filtered
        return filtered

    def _run_backends(self, run_backends: RunBackends, queryset: AnyQuerySet) -> AnyQuerySet:
        if not self.request.query_params:
            return run_backends(queryset)
        filtered, uses = filter_and_record_paths(run_backends, queryset)
        if uses:
            shown = self._viewable_rows(queryset)
            if parameters_name_hidden_field(self.view, run_backends, queryset, uses, shown):
                self.view.permission_denied(self.request)
        return filtered

    def _viewable_rows(self, queryset: AnyQuerySet) -> AnyQuerySet:
        if not self.state.is_fetching_object:
            return queryset  # it is narrowed already
        context = AccessorContext(accessor_of(self.request))
        viewable = permitted_filter(context, VIEW, queryset.model, ANY_FIELD, optimistic=True)
        return queryset.filter(viewable)

    def _paginate_queryset(self, original: Callable[[object], object], rows: object) -> object:
        """A page's count, and a cursor's position, tell of the rows too."""
        if isinstance(rows, LazyQuerySet):
            rows = rows.narrowed()
        if not isinstance(rows, QuerySet) or not is_registered(rows.model):
            return original(rows)
        accessor = accessor_of(self.request)
        queryset: AnyQuerySet = rows
        if rows is not self._filtered_queryset and rows is not self.state.narrowed_queryset:
            queryset = authz.permitted(accessor, VIEW, queryset, fields=view_fields(self.view))
        paginator = getattr(self.view, "paginator", None)
        defaults = [_terms(getattr(owner, "ordering", None)) for owner in (paginator, self.view)]
        page = original(queryset)

        # An empty page too: a client can put any position in a cursor, and see if rows follow it.
        if page is not None and isinstance(paginator, CursorPagination):
            terms = _terms(paginator.ordering)
            # The paginator reads the ordering parameter by itself, even if no filter has run.
            if rows is self._filtered_queryset or terms in defaults:
                terms = terms[:1]  # a cursor holds the value of this one, as text
            for term in terms:
                path = term.lstrip("-").split("__")
                if not may_read_on_list(AccessorContext(accessor), queryset, path):
                    self.view.permission_denied(self.request)
        return page


def _terms(ordering: str | Sequence[str] | None) -> list[str]:
    return [ordering] if isinstance(ordering, str) else list(ordering or ())
