"""The tables. Their public home is ``goiter_authz.models``."""

from goiter_authz._tables.audit import AuditEntry
from goiter_authz._tables.groups import OWN_GROUP, Group, GroupLink, GroupMember
from goiter_authz._tables.locks import WriteLock
from goiter_authz._tables.roles import Role, RoleLink
from goiter_authz._tables.rules import RoleAccess

__all__ = [
    "OWN_GROUP",
    "AuditEntry",
    "Group",
    "GroupLink",
    "GroupMember",
    "Role",
    "RoleAccess",
    "RoleLink",
    "WriteLock",
]
