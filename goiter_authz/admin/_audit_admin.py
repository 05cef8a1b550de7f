"""The admin of the audit log."""

import json

from django.contrib import admin
from django.db.models import Model, QuerySet
from django.http import HttpRequest
from django.utils import timezone
from django.utils.formats import date_format
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._policy_editor.audit_entries import keys_of_redacted_entries
from goiter_authz._sql.key_sets import RowsWithKeys
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz.admin._policy_admin_base import ManagersOnlyAdmin
from goiter_authz.admin._scope_filter import ScopeFilter
from goiter_authz.models import AuditEntry


class AuditAdmin(ManagersOnlyAdmin):
    """Shows audit entries. Nobody can add, change or delete one here, not even a superuser."""

    list_display = ["when", "who", "change", "what"]
    list_filter = [ScopeFilter, "change", "kind"]
    search_fields = ["summary", "actor", "acting_as"]
    fields = ("created_at", "who", "change", "kind", "summary", "scope_name", "was", "became")
    readonly_fields = fields
    actions = None

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Model], search_term: str
    ) -> tuple[QuerySet[Model], bool]:
        """Leave out the entries whose summary is hidden, since a match would reveal it."""
        matches, may_have_duplicates = super().get_search_results(request, queryset, search_term)
        context = AccessorContext(request.user)
        if search_term and not context.forced_decision:
            hidden_keys = keys_of_redacted_entries(context, matches.values_list("pk", flat=True))
            matches = matches.exclude(pk_in(RowsWithKeys(AuditEntry, hidden_keys)))
        return matches, may_have_duplicates

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return False

    @admin.display(description=_("when"), ordering="pk")
    def when(self, entry: AuditEntry) -> str:
        created_at = entry.created_at
        if created_at.tzinfo:
            created_at = timezone.localtime(created_at)
        return date_format(created_at, "SHORT_DATETIME_FORMAT")

    @admin.display(description=_("who"), ordering="actor")
    def who(self, entry: AuditEntry) -> str:
        if entry.acting_as:
            return _("%(real)s as %(user)s") % {"real": entry.actor, "user": entry.acting_as}
        return str(entry.actor or _("the system"))

    @admin.display(description=_("summary"))
    def what(self, entry: AuditEntry) -> str:
        """Django would sort by the field itself, and the order would reveal hidden summaries."""
        return str(entry.summary)

    @admin.display(description=_("before"))
    def was(self, entry: AuditEntry) -> str:
        return _json_as_html(entry.before)

    @admin.display(description=_("after"))
    def became(self, entry: AuditEntry) -> str:
        return _json_as_html(entry.after)


def _json_as_html(values: object) -> str:
    if values is None:
        return "-"
    text = json.dumps(values, indent=2, ensure_ascii=False)
    return format_html('<pre class="authz-json">{}</pre>', text)
