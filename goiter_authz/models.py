"""The stored things."""

from goiter_authz._nested import NestedScope
from goiter_authz._tables import Group, GroupMember, Role, RoleAccess

__all__ = ["Group", "GroupMember", "NestedScope", "Role", "RoleAccess"]
