"""Admin pages for editing the policy, and mixins that guard the admin of your own models."""

from django.apps import apps
from django.contrib import admin

from goiter_authz.admin._audit_admin import AuditAdmin
from goiter_authz.admin._inlines import AuthzInlineMixin
from goiter_authz.admin._model_admin import AuthzAdminMixin, NestedScopeAdmin
from goiter_authz.admin._policy_admins import GroupAdmin, MemberAdmin, RoleAdmin, RuleAdmin
from goiter_authz.models import AuditEntry, Group, GroupMember, Role, RoleAccess

__all__ = ["AuthzAdminMixin", "AuthzInlineMixin", "NestedScopeAdmin", "register_on"]


def register_on(site: admin.AdminSite) -> None:
    """Add the policy's pages to an admin site of your own. The default site has them already."""
    site.register(Group, GroupAdmin)
    site.register(GroupMember, MemberAdmin)
    site.register(Role, RoleAdmin)
    site.register(RoleAccess, RuleAdmin)
    site.register(AuditEntry, AuditAdmin)


if apps.is_installed("django.contrib.admin"):
    register_on(admin.site)
