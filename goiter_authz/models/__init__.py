"""The policy's tables, and ``NestedScope``, a base for the host's own models."""

from goiter_authz.models._audit_entry import AuditEntry
from goiter_authz.models._group import Group
from goiter_authz.models._group_member import GroupMember
from goiter_authz.models._nested_scope import NestedScope
from goiter_authz.models._role import Role
from goiter_authz.models._role_access import RoleAccess

__all__ = ["AuditEntry", "Group", "GroupMember", "NestedScope", "Role", "RoleAccess"]
