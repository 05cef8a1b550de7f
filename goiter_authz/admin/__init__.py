"""The admin pages for the policy, and mixins for those of your own models."""

from django.apps import apps
from django.contrib import admin

from goiter_authz.admin import _policy_admins as _policy
from goiter_authz.admin._inlines import AuthzInlineMixin
from goiter_authz.admin._model_admin import AuthzAdminMixin, NestedScopeAdmin
from goiter_authz.models import AuditEntry, Group, GroupMember, Role, RoleAccess

__all__ = ["AuthzAdminMixin", "AuthzInlineMixin", "NestedScopeAdmin", "register_on"]


def register_on(site: admin.AdminSite) -> None:
    """Add the policy's pages to an admin site of your own."""
    site.register(Group, _policy.GroupAdmin)
    site.register(GroupMember, _policy.MemberAdmin)
    site.register(Role, _policy.RoleAdmin)
    site.register(RoleAccess, _policy.RuleAdmin)
    site.register(AuditEntry, _policy.AuditAdmin)


if apps.is_installed("django.contrib.admin"):
    register_on(admin.site)
