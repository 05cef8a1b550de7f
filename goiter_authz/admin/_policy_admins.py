"""The admin of groups, members, roles and rules."""

from functools import partial
from typing import Any

from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern, path
from django.utils.translation import gettext_lazy as _

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._policy_editor.users import username_field
from goiter_authz.admin._explain_page import explain_view
from goiter_authz.admin._group_overview import group_overview
from goiter_authz.admin._picker_search import search_view
from goiter_authz.admin._policy_admin_base import EditablePolicyAdmin
from goiter_authz.admin._policy_forms import GroupForm, MemberForm, RoleForm, RuleForm
from goiter_authz.admin._scope_filter import ScopeFilter
from goiter_authz.models import Role


class GroupAdmin(EditablePolicyAdmin):
    """Edits a group, and shows an overview of its relatives, members and rules below the form."""

    form = GroupForm
    change_form_template = "admin/goiter_authz/group_form.html"
    fieldsets = [
        (None, {"fields": ["name", "scope", "part_of", "new_members"]}),
        (_("Advanced"), {"fields": ["metadata"], "classes": ["collapse"]}),
    ]
    list_display = ["__str__", "where"]
    search_fields = ["name"]
    ordering = ["name", "pk"]

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> HttpResponse:
        group = context["original"]
        if group is not None:
            context["overview"] = group_overview(AccessorContext(request.user), group)
        return super().render_change_form(request, context, *args, **kwargs)


class MemberAdmin(EditablePolicyAdmin):
    form = MemberForm
    fields = ["group", "member", "expires_at"]
    list_display = ["__str__", "expires_at"]
    scope_prefix = "group__"  # for ScopeFilter: a membership lies in the scope of its group

    def get_search_fields(self, request: HttpRequest) -> list[str]:
        return ["group__name", f"user__{username_field()}"]


class RoleAdmin(EditablePolicyAdmin):
    form = RoleForm
    fields = ["name", "scope", "actions", "included"]
    list_display = ["name", "holds", "where"]
    search_fields = ["name"]
    ordering = ["name", "pk"]

    @admin.display(description=_("actions"))
    def holds(self, role: Role) -> str:
        return ", ".join(map(str, role.actions))


class RuleAdmin(EditablePolicyAdmin):
    """Edits rules. It also carries the URLs of the Explain page and of the pickers' search."""

    form = RuleForm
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

    def get_search_fields(self, request: HttpRequest) -> list[str]:
        return [
            "action",
            "description",
            "group__name",
            "target_group__name",
            "role__name",
            f"user__{username_field()}",
        ]

    def get_urls(self) -> list[URLPattern]:
        site = self.admin_site
        search = site.admin_view(partial(search_view, site))
        explain = site.admin_view(partial(explain_view, self))
        # Ours come first, or Django would take these paths for the key of a rule.
        return [
            path("pick/<kind>/", search, name="goiter_authz_pick"),
            path("explain/", explain, name="goiter_authz_explain"),
            *super().get_urls(),
        ]
