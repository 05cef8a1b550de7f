"""The stored things."""

from goiter_authz._nested import NestedScope
from goiter_authz._tables import AuditEntry, Group, GroupMember, Role, RoleAccess

__all__ = ["AuditEntry", "Group", "GroupMember", "NestedScope", "Role", "RoleAccess"]
