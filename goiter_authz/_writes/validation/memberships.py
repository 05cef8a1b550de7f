"""TODO."""

from collections.abc import Sequence

from goiter_authz._core.exceptions import Duplicate
from goiter_authz._languages.rule_terms import check_time
from goiter_authz._writes.validation.tenants import LockedRows, fetch_stored, require_one_tenant
from goiter_authz.models import Group, GroupMember
from goiter_authz.models._references import unfiltered


def validate_memberships(members: Sequence[GroupMember]) -> None:
    groups = fetch_stored(Group, [member.group_id for member in members])
    objects = [(groups[m.group_id], ref) for m in members if (ref := m._object_ref)]
    places = LockedRows(ref for group, obj in objects for ref in (group._scope_ref, obj))
    for group, ref in objects:
        require_one_tenant("The membership", [places.of_named(group), places.of_object(ref)])
    for member in members:
        check_time("expires_at", member.expires_at)


def validate_membership(member: GroupMember) -> None:
    validate_memberships([member])
    columns = (
        "group_id",
        "user_id",
        "auth_group_id",
        "object_type_id",
        "object_int",
        "object_text",
    )
    twins = unfiltered(GroupMember).filter(**{name: getattr(member, name) for name in columns})
    if twins.exclude(pk=member.pk).exists():
        raise Duplicate("That member is in the group already.")
