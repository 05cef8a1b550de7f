"""The stored things."""

from typing import Any

from goiter_authz.models._audit_entry import AuditEntry
from goiter_authz.models._group import Group, GroupMember
from goiter_authz.models._role import Role
from goiter_authz.models._role_access import RoleAccess
from goiter_authz.models._write_lock import WriteLock  # noqa: F401

__all__ = ["AuditEntry", "Group", "GroupMember", "NestedScope", "Role", "RoleAccess"]  # noqa: F822


def __getattr__(name: str) -> Any:
    if name != "NestedScope":
        raise AttributeError(name)
    from goiter_authz.models._nested_scope import NestedScope

    return NestedScope
