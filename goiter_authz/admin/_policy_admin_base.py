"""The base classes of the policy's admin pages: who gets in, and how changes are written."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from django import forms
from django.contrib import admin, messages
from django.db import transaction
from django.db.models import Model, QuerySet
from django.db.models.deletion import Collector, ProtectedError, RestrictedError
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._policy_editor.visibility import manages_anything
from goiter_authz.admin._history import drop_full_names
from goiter_authz.admin._pickers import PickerWidget
from goiter_authz.admin._policy_queryset import ManagedRows
from goiter_authz.admin._scope_filter import ScopeFilter
from goiter_authz.models._base import PolicyRow, ScopedRow
from goiter_authz.models._references import policy_database

_Response = TypeVar("_Response")

_ALLOWED_LOOKUPS = ("scope", "effect", "kind", "change", "group", "id")


class ManagersOnlyAdmin(admin.ModelAdmin):  # type: ignore[type-arg]
    """Lets in whoever manages something, and shows them only the rows that they manage.

    Django's model permissions play no part.
    """

    list_filter = [ScopeFilter]
    show_full_result_count = False
    show_facets = admin.ShowFacets.NEVER
    list_per_page = 50
    ordering = ["-pk"]

    @property
    def media(self) -> forms.Media:
        # The list page has no form that would bring in the scripts for the scope filter.
        return super().media + PickerWidget().media

    def get_queryset(self, request: HttpRequest) -> QuerySet[Model]:
        rows = ManagedRows.of(AccessorContext(request.user), self.model)
        return rows.order_by(*self.ordering)

    def has_module_permission(self, request: HttpRequest) -> bool:
        return manages_anything(AccessorContext(request.user))

    def has_view_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self.has_module_permission(request)

    def history_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        response = super().history_view(request, *args, **kwargs)
        page_context = getattr(response, "context_data", None) or {}
        drop_full_names(AccessorContext(request.user), list(page_context.get("action_list", ())))
        return response

    def lookup_allowed(self, lookup: str, value: str, request: HttpRequest | None = None) -> bool:
        """Allow only our own filters. Django's default would let a caller probe related rows."""
        if "\0" in value:
            return False  # PostgreSQL would raise
        return lookup.removesuffix("__exact") in _ALLOWED_LOOKUPS


class EditablePolicyAdmin(ManagersOnlyAdmin):
    """Lets a manager add, change and delete rows.

    The permission methods only open the pages. Every write is made with ``by=request.user``, and
    that is what refuses a change which the manager may not make.
    """

    def has_add_permission(self, request: HttpRequest) -> bool:
        return self.has_module_permission(request)

    def has_change_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self.has_module_permission(request)

    def has_delete_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self.has_module_permission(request)

    @admin.display(description=_("scope"))
    def where(self, row: ScopedRow) -> str:
        return row._scope_text()

    # Adding and changing. A PolicyForm saves while it validates, which leaves little to do here.

    def get_form(
        self, request: HttpRequest, obj: Model | None = None, change: bool = False, **kwargs: Any
    ) -> type[forms.ModelForm[Any]]:
        """Return a subclass of the form that knows the request and the admin site."""
        attributes = {"request": request, "site": self.admin_site}
        return type(self.form.__name__, (self.form,), attributes)

    def save_form(self, request: HttpRequest, form: forms.ModelForm[Model], change: bool) -> Model:
        return form.instance

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing: the form has saved the row."""

    def save_related(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing: the form has saved the links and the members."""

    # Deleting.

    def get_deleted_objects(
        self, objs: Sequence[Model] | QuerySet[Model], request: HttpRequest
    ) -> tuple[list[str], dict[str, int], set[str], list[str]]:
        """Name the chosen rows, but only count the rows that are deleted along with them.

        Some of those may be hidden from this manager.
        """
        rows = list(objs)
        collector = Collector(using=policy_database())
        with suppress(ProtectedError, RestrictedError):  # the delete itself will report these
            collector.collect(rows)

        counts = {}
        for model, instances in collector.data.items():
            if instances:
                counts[str(model._meta.verbose_name_plural)] = len(instances)
        names = [str(row) for row in rows]
        permissions_needed: set[str] = set()
        protected: list[str] = []
        return names, counts, permissions_needed, protected

    def delete_model(self, request: HttpRequest, obj: PolicyRow) -> None:
        obj.delete(by=request.user)

    def delete_queryset(self, request: HttpRequest, queryset: Iterable[PolicyRow]) -> None:
        # One at a time, because QuerySet.delete() takes no ``by``.
        for row in queryset:
            row.delete(by=request.user)

    def delete_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        return self._run_or_report_refusal(super().delete_view, request, *args, **kwargs)

    def response_action(
        self, request: HttpRequest, *args: Any, **kwargs: Any
    ) -> HttpResponse | None:
        return self._run_or_report_refusal(super().response_action, request, *args, **kwargs)

    def _run_or_report_refusal(
        self, view: Callable[..., _Response], request: HttpRequest, *args: Any, **kwargs: Any
    ) -> _Response | HttpResponseRedirect:
        """Run a view. If one of its writes is refused, undo them all and show the reason."""
        try:
            with transaction.atomic(using=policy_database()):
                return view(request, *args, **kwargs)
        except (PolicyError, ProtectedError, RestrictedError) as error:
            self.message_user(request, error.args[0], messages.ERROR)
            return HttpResponseRedirect(request.get_full_path())
