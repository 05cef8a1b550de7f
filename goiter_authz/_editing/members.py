"""Putting users and objects in groups."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from django.contrib.auth.models import Group as AuthGroup
from django.db import connections, transaction
from django.db.models import QuerySet

from goiter_authz._editing.tenancy import Places, require_one_tenant, stored
from goiter_authz._policy.errors import PolicyError
from goiter_authz._policy.users import user_model
from goiter_authz._policy.wording import named
from goiter_authz._tables import Group, GroupMember, refs
from goiter_authz._tables.refs import BATCH, batches
from goiter_authz._tables.rules import saved_key
from goiter_authz._terms import check_time


def member_columns(member: object) -> dict[str, Any]:
    values = {"user_id": None, "auth_group_id": None} | refs.columns("object", None)
    if isinstance(member, Group):
        raise PolicyError(f"{named(member)} cannot be a member. Nest groups with add_parent().")
    if isinstance(member, user_model()):
        return values | {"user_id": saved_key(member)}
    if isinstance(member, AuthGroup):
        return values | {"auth_group_id": saved_key(member)}
    return values | refs.columns("object", refs.ref_to(member))


def check_members(members: Sequence[GroupMember]) -> None:
    groups = stored(Group, [member.group_id for member in members])
    objects = [(groups[m.group_id], ref) for m in members if (ref := m._object_ref)]
    places = Places(ref for group, obj in objects for ref in (group._scope_ref, obj))
    for group, ref in objects:
        require_one_tenant("The membership", [places.of_named(group), places.of_object(ref)])
    for member in members:
        check_time("expires_at", member.expires_at)


def _by_kind(group: Group, members: Sequence[object]) -> dict[tuple[str, Any], list[GroupMember]]:
    """Unsaved rows without repeats, by their key column and object type."""
    found: dict[tuple[str, Any], dict[object, GroupMember]] = defaultdict(dict)
    for member in members:
        values = member_columns(member)
        type_id = values["object_type_id"]
        column = next(c for c, v in values.items() if v is not None and c != "object_type_id")
        found[column, type_id][values[column]] = GroupMember(group_id=saved_key(group), **values)
    return {kind: list(rows.values()) for kind, rows in found.items()}


def add(group: Group, members: Sequence[object], expires_at: datetime | None) -> None:
    kinds = _by_kind(group, members)
    for row in (row for rows in kinds.values() for row in rows):
        row.expires_at = expires_at
    with transaction.atomic(using=refs.database()):
        check_members([row for rows in kinds.values() for row in rows])
        needs_target = connections[refs.database()].features.supports_update_conflicts_with_target
        for (column, type_id), rows in kinds.items():
            unique = ["group", "object_type", column] if type_id else ["group", column]
            refs.rows(GroupMember).bulk_create(
                rows,
                batch_size=BATCH,
                update_conflicts=True,
                update_fields=["expires_at", "source"],
                unique_fields=unique if needs_target else None,
            )


def _matching(group: Group, members: Sequence[object]) -> Iterator[QuerySet[GroupMember]]:
    for (column, type_id), rows in _by_kind(group, members).items():
        of_kind = refs.rows(GroupMember).filter(group=group.pk, object_type=type_id)
        for batch in batches(rows):
            yield of_kind.filter(**{f"{column}__in": [getattr(row, column) for row in batch]})


def remove(group: Group, members: Sequence[object]) -> None:
    with transaction.atomic(using=refs.database()):
        for memberships in _matching(group, members):
            memberships.delete()
