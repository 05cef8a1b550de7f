"""What a membership must be like to be stored."""

from collections.abc import Sequence

from goiter_authz._core.exceptions import Duplicate, PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._languages.rule_terms import check_time
from goiter_authz._writes.validation.tenants import LockedRows, fetch_stored, require_one_tenant
from goiter_authz.models import Group, GroupMember
from goiter_authz.models._references import unfiltered


def fetch_groups_of(memberships: Sequence[GroupMember]) -> dict[int, Group]:
    group_ids = [membership.group_id for membership in memberships]
    if None in group_ids:
        raise PolicyError("A membership needs a saved group.")
    return fetch_stored(Group, group_ids)


def validate_memberships(memberships: Sequence[GroupMember]) -> None:
    """Check that groups and objects exist and share a tenant, and that each expiry is valid.

    Users and ``auth.Group``s may join a group of any tenant.
    """
    groups = fetch_groups_of(memberships)
    groups_and_objects: list[tuple[Group, RowRef]] = []
    refs_to_lock: list[RowRef | None] = []
    for membership in memberships:
        obj = membership._object_ref
        if obj is not None:
            group = groups[membership.group_id]
            groups_and_objects.append((group, obj))
            refs_to_lock += [group._scope_ref, obj]

    locked_rows = LockedRows(refs_to_lock)
    for group, obj in groups_and_objects:
        require_one_tenant("The membership", locked_rows, [group], obj=obj)
    for membership in memberships:
        check_time("expires_at", membership.expires_at)


def validate_membership(membership: GroupMember) -> None:
    """Validate a row for ``save()``, which unlike ``group.add()`` cannot absorb a duplicate."""
    validate_memberships([membership])
    duplicates = unfiltered(GroupMember).filter(
        group_id=membership.group_id,
        user_id=membership.user_id,
        auth_group_id=membership.auth_group_id,
        object_type_id=membership.object_type_id,
        object_int=membership.object_int,
        object_text=membership.object_text,
    )
    if duplicates.exclude(pk=membership.pk).exists():
        raise Duplicate("That member is in the group already.")
