"""The "By scope" filter beside the lists of groups, members, roles, rules and audit entries."""

from __future__ import annotations

from typing import Any, cast

from django.contrib import admin
from django.contrib.admin.options import IncorrectLookupParameters
from django.contrib.admin.views.main import PAGE_VAR
from django.db.models import Model, QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.constants import Scope
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._policy_editor.identifiers import resolve
from goiter_authz.admin._pickers import Picker
from goiter_authz.models._base import scope_columns


class ScopeFilter(admin.SimpleListFilter):
    """A search box rather than a list, since there can be too many scopes to list.

    An admin whose model has no scope of its own sets ``scope_prefix`` to the lookup that leads
    to one.
    """

    title = _("scope")
    parameter_name = "scope"
    template = "admin/goiter_authz/scope_filter.html"

    def lookups(
        self, request: HttpRequest, model_admin: admin.ModelAdmin[Any]
    ) -> list[tuple[str, str]]:
        """Offer no fixed choices, and set up the search box instead."""
        self.picker = Picker("scope", required=False)
        self.picker.prepare(
            AccessorContext(request.user), model_admin.admin_site, stored_value=None
        )
        self.scope_prefix: str = getattr(model_admin, "scope_prefix", "")
        # The template submits these again, so that the search and the other filters stay.
        self.kept = [
            (name, value) for name, value in request.GET.items() if name not in ("scope", PAGE_VAR)
        ]
        return []

    def has_output(self) -> bool:
        return True  # Django would hide a filter that has no choices

    def box(self) -> str:
        """The HTML of the search box, for the template."""
        selected = self.picker.prepare_value(self.value())
        html: str = self.picker.widget.render("scope", selected, {"aria-label": self.title})
        return html

    def queryset(self, request: HttpRequest, queryset: QuerySet[Model]) -> QuerySet[Model]:
        identifier = self.value()
        if not identifier:
            return queryset
        try:
            scope = resolve(AccessorContext(request.user), "scope", str(identifier))
        except PolicyError as error:
            raise IncorrectLookupParameters(error) from None
        columns = scope_columns(cast(Scope, scope))
        lookups = {self.scope_prefix + column: value for column, value in columns.items()}
        return queryset.filter(**lookups)
