"""The admin of groups, members, roles, rules and the audit, for those who manage access."""

import json
from collections import Counter
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar

from django.contrib import admin, messages
from django.contrib.admin.options import IncorrectLookupParameters
from django.db import transaction
from django.db.models.deletion import Collector, ProtectedError, RestrictedError
from django.http import HttpResponseRedirect
from django.urls import path
from django.utils import timezone
from django.utils.formats import date_format
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.wording.display_names import preload_display_names
from goiter_authz._policy_editor import visibility as visible
from goiter_authz._policy_editor.identifiers import resolve
from goiter_authz.admin import _explain_page as _pages
from goiter_authz.admin import _pickers
from goiter_authz.admin import _policy_forms as _forms
from goiter_authz.models._base import scope_columns
from goiter_authz.models._references import policy_database


class ScopeFilter(admin.SimpleListFilter):
    """A search box, since there can be too many scopes to list."""

    title = _("scope")
    parameter_name = "scope"
    template = "admin/goiter_authz/scope_filter.html"

    def lookups(self, request: Any, model_admin: Any) -> list[Any]:
        self.picker = _pickers.Picker("scope", required=False)
        self.picker.prepare(AccessorContext(request.user), model_admin.admin_site, None)
        self.kept = [(k, v) for k, v in request.GET.items() if k not in ("scope", "p")]
        self.prefix = getattr(model_admin, "scope_prefix", "")
        return []

    def has_output(self) -> bool:
        return True

    def box(self) -> str:
        value = self.picker.prepare_value(self.value())
        return self.picker.widget.render("scope", value, {"aria-label": self.title})  # type: ignore[no-any-return]

    def queryset(self, request: Any, queryset: Any) -> Any:
        if not self.value():
            return queryset
        try:
            scope = resolve(AccessorContext(request.user), "scope", str(self.value()))
        except PolicyError as error:
            raise IncorrectLookupParameters(error) from None
        return queryset.filter(**{self.prefix + k: v for k, v in scope_columns(scope).items()})


class _ManagersAdmin(admin.ModelAdmin):  # type: ignore[type-arg]
    list_filter: ClassVar[Any] = [ScopeFilter]
    show_full_result_count = False
    show_facets = admin.ShowFacets.NEVER
    list_per_page = 50
    ordering = ["-pk"]

    @property
    def media(self) -> Any:
        return super().media + _pickers.Picker("scope").widget.media

    def get_queryset(self, request: Any) -> Any:
        return visible.policy(AccessorContext(request.user), self.model).order_by(*self.ordering)

    def has_module_permission(self, request: Any) -> bool:
        return visible.manages_any(AccessorContext(request.user))

    def has_view_permission(self, request: Any, obj: Any = None) -> bool:
        return self.has_module_permission(request)

    def lookup_allowed(self, lookup: str, value: str, request: Any = None) -> bool:
        """The stock rule would let a caller probe the columns of related rows."""
        return "\0" not in value and lookup.removesuffix("__exact") in (
            "scope",
            "effect",
            "kind",
            "change",
            "group",
            "id",
        )


class _PolicyAdmin(_ManagersAdmin):
    def has_add_permission(self, request: Any) -> bool:
        return self.has_module_permission(request)

    has_change_permission = has_delete_permission = _ManagersAdmin.has_view_permission

    def get_changelist_instance(self, request: Any) -> Any:
        changelist = super().get_changelist_instance(request)
        preload_display_names(list(changelist.result_list))
        return changelist

    def get_form(self, request: Any, obj: Any = None, change: bool = False, **kwargs: Any) -> Any:
        return type(self.form.__name__, (self.form,), {"request": request, "site": self.admin_site})

    def save_form(self, request: Any, form: Any, change: bool) -> Any:
        return form.instance

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        """The form has written it."""

    save_related = save_model

    def get_deleted_objects(self, objs: Any, request: Any) -> Any:
        """What goes along is counted and not named, since not all of it is the actor's."""
        found, collector = list(objs), Collector(using=policy_database())
        preload_display_names(found)
        with suppress(ProtectedError, RestrictedError):  # the delete itself will say so
            collector.collect(found)
        counts = Counter(
            {m._meta.verbose_name_plural: len(rows) for m, rows in collector.data.items()}
        )
        return (
            [str(each) for each in found],
            {name: n for name, n in counts.items() if n},
            set(),
            [],
        )

    def delete_model(self, request: Any, obj: Any) -> None:
        obj.delete(by=request.user)

    def delete_queryset(self, request: Any, queryset: Any) -> None:
        for obj in queryset:
            obj.delete(by=request.user)

    def _refusable(self, view: Any, request: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            with transaction.atomic(using=policy_database()):
                return view(request, *args, **kwargs)
        except (PolicyError, ProtectedError, RestrictedError) as error:
            self.message_user(request, error.args[0], messages.ERROR)
            return HttpResponseRedirect(request.get_full_path())

    def delete_view(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        return self._refusable(super().delete_view, request, *args, **kwargs)

    def response_action(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        return self._refusable(super().response_action, request, *args, **kwargs)

    @admin.display(description=_("scope"))
    def where(self, row: Any) -> str:
        return str(row._scope_text())


class GroupAdmin(_PolicyAdmin):
    form = _forms.GroupForm
    change_form_template = "admin/goiter_authz/group_form.html"
    fieldsets = [
        (None, {"fields": ["name", "scope", "part_of", "new_members"]}),
        (_("Advanced"), {"fields": ["metadata"], "classes": ["collapse"]}),
    ]
    list_display = ["__str__", "where"]
    search_fields = ["name"]
    ordering = ["name", "pk"]

    def render_change_form(self, request: Any, context: Any, *args: Any, **kwargs: Any) -> Any:
        if context["original"]:
            context["overview"] = _pages.overview(
                AccessorContext(request.user), context["original"]
            )
        return super().render_change_form(request, context, *args, **kwargs)


class MemberAdmin(_PolicyAdmin):
    form = _forms.MemberForm
    fields = ["group", "member", "expires_at"]
    list_display = ["__str__", "expires_at"]
    scope_prefix = "group__"

    def get_search_fields(self, request: Any) -> list[str]:
        return ["group__name", _username()]


class RoleAdmin(_PolicyAdmin):
    form = _forms.RoleForm
    fields = ["name", "scope", "actions", "included"]
    list_display = ["name", "holds", "where"]
    search_fields = ["name"]
    ordering = ["name", "pk"]

    @admin.display(description=_("actions"))
    def holds(self, role: Any) -> str:
        return ", ".join(map(str, role.actions))


class RuleAdmin(_PolicyAdmin):
    form = _forms.RuleForm
    change_list_template = "admin/goiter_authz/rule_list.html"
    fieldsets = [
        (None, {"fields": ["effect", "accessor", "action", "target", "scope", "description"]}),
        (_("Time"), {"fields": ["starts_at", "expires_at"], "classes": ["collapse"]}),
        (
            _("Advanced"),
            {"fields": ["only_fields", "conditions", "priority"], "classes": ["collapse"]},
        ),
    ]
    list_display = ["__str__", "description"]
    list_filter = [ScopeFilter, "effect"]

    def get_search_fields(self, request: Any) -> list[str]:
        return [
            "action",
            "description",
            "group__name",
            "target_group__name",
            "role__name",
            _username(),
        ]

    def get_urls(self) -> list[Any]:
        site = self.admin_site
        search = site.admin_view(partial(_pickers.search_view, site))
        explain = site.admin_view(partial(_pages.explain_view, self))
        return [
            path("pick/<kind>/", search, name="goiter_authz_pick"),
            path("explain/", explain, name="goiter_authz_explain"),
            *super().get_urls(),
        ]


def _username() -> str:
    return f"user__{user_model().USERNAME_FIELD}"  # type: ignore[attr-defined]


class AuditAdmin(_ManagersAdmin):
    list_display = ["when", "who", "change", "summary"]
    list_filter = [ScopeFilter, "change", "kind"]
    search_fields = ["summary", "actor", "acting_as"]
    fields = readonly_fields = (
        "created_at",
        "who",
        "change",
        "kind",
        "summary",
        "scope_name",
        "was",
        "became",
    )
    actions = None

    def has_add_permission(self, request: Any, obj: Any = None) -> bool:
        return False

    has_change_permission = has_delete_permission = has_add_permission

    @admin.display(description=_("when"), ordering="pk")
    def when(self, entry: Any) -> str:
        moment = entry.created_at
        return date_format(
            timezone.localtime(moment) if moment.tzinfo else moment, "SHORT_DATETIME_FORMAT"
        )

    @admin.display(description=_("who"), ordering="actor")
    def who(self, entry: Any) -> str:
        if entry.acting_as:
            return _("%(real)s as %(user)s") % {"real": entry.actor, "user": entry.acting_as}
        return str(entry.actor or _("the system"))

    @admin.display(description=_("before"))
    def was(self, entry: Any) -> str:
        return _pretty(entry.before)

    @admin.display(description=_("after"))
    def became(self, entry: Any) -> str:
        return _pretty(entry.after)


def _pretty(values: Any) -> str:
    text = json.dumps(values, indent=2, ensure_ascii=False)
    return "-" if values is None else format_html('<pre class="authz-json">{}</pre>', text)
