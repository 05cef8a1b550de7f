"""The admin of groups, members, roles and rules."""

from functools import partial
from typing import Any

from django.contrib import admin
from django.db.models import Model, Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern, path
from django.utils.text import smart_split, unescape_string_literal
from django.utils.translation import gettext_lazy as _

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._policy_editor.users import username_field
from goiter_authz._policy_editor.visibility import managed_policy_rows, usable_roles
from goiter_authz.admin._explain_page import explain_view
from goiter_authz.admin._group_overview import group_overview
from goiter_authz.admin._picker_search import search_view
from goiter_authz.admin._policy_admin_base import EditablePolicyAdmin
from goiter_authz.admin._policy_forms import GroupForm, MemberForm, RoleForm, RuleForm
from goiter_authz.admin._scope_filter import ScopeFilter
from goiter_authz.models import Group, Role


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
        return ["action", "description", f"user__{username_field()}"]

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Model], search_term: str
    ) -> tuple[QuerySet[Model], bool]:
        """Search the names of groups and roles too, but only those that the manager may see."""
        context = AccessorContext(request.user)
        for word in _search_words(search_term):
            groups = managed_policy_rows(context, Group).filter(name__icontains=word)
            roles = usable_roles(context).filter(name__icontains=word)
            matches = Q(group__in=groups) | Q(target_group__in=groups) | Q(role__in=roles)
            for column in self.get_search_fields(request):
                matches |= Q(**{f"{column}__icontains": word})
            queryset = queryset.filter(matches)
        return queryset, False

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


def _search_words(search_term: str) -> list[str]:
    """Split a search as Django's admin does: a phrase in quotes is one word."""
    words = []
    for word in smart_split(search_term):
        is_quoted = word[0] in "\"'" and word[0] == word[-1]
        words.append(unescape_string_literal(word) if is_quoted else word)
    return words
