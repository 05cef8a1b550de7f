"""Putting users and objects in groups."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from django.contrib.auth.models import Group as AuthGroup
from django.db import connections
from django.db.models import QuerySet

from goiter_authz._core.exceptions import Duplicate, PolicyError
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import named
from goiter_authz._languages.rule_terms import check_time
from goiter_authz._writes import audit
from goiter_authz._writes.delegation import effects as delegation
from goiter_authz._writes.validation.tenants import Places, require_one_tenant, stored
from goiter_authz.models import Group, GroupMember
from goiter_authz.models import _references as refs
from goiter_authz.models._audit_entry import ADDED, CHANGED
from goiter_authz.models._references import BATCH, batches
from goiter_authz.models._role_access import saved_key

_Kinds = dict[tuple[str, Any], list[GroupMember]]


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


def check_member(member: GroupMember) -> None:
    check_members([member])
    columns = (
        "group_id",
        "user_id",
        "auth_group_id",
        "object_type_id",
        "object_int",
        "object_text",
    )
    twins = refs.rows(GroupMember).filter(**{name: getattr(member, name) for name in columns})
    if twins.exclude(pk=member.pk).exists():
        raise Duplicate("That member is in the group already.")


def _by_kind(group: Group, members: Sequence[object]) -> _Kinds:
    """Unsaved rows without repeats, by their key column and object type."""
    found: dict[tuple[str, Any], dict[object, GroupMember]] = defaultdict(dict)
    for member in members:
        values = member_columns(member)
        type_id = values["object_type_id"]
        column = next(c for c, v in values.items() if v is not None and c != "object_type_id")
        found[column, type_id][values[column]] = GroupMember(group_id=saved_key(group), **values)
    return {kind: list(rows.values()) for kind, rows in found.items()}


def add(group: Group, members: Sequence[object], expires_at: datetime | None, by: object) -> None:
    check_time("expires_at", expires_at)
    kinds = _by_kind(group, members)
    wanted = [row for rows in kinds.values() for row in rows]
    for row in wanted:
        row.expires_at = expires_at
    with delegation.writing(by):
        before = {identity(row): row for rows in _matching(group, kinds) for row in rows}
        # To end a membership sooner is to lift its denies sooner.
        cut_short = [
            r
            for r in before.values()
            if expires_at and (not r.expires_at or expires_at < r.expires_at)
        ]
        delegation.check_members(by, wanted, cut_short)
        check_members(wanted)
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
        audit.record(ADDED, [row for row in wanted if identity(row) not in before])
        if again := [row for row in wanted if identity(row) in before]:
            audit.record(CHANGED, again, [before[identity(row)] for row in again])


def identity(row: GroupMember) -> tuple[Any, ...]:
    user = None if row.user_id is None else str(row.user_id)
    return row.group_id, user, row.auth_group_id, row.object_type_id, row._object_key


def _matching(group: Group, kinds: _Kinds) -> Iterator[QuerySet[GroupMember]]:
    for (column, type_id), rows in kinds.items():
        of_kind = refs.rows(GroupMember).filter(group=group.pk, object_type=type_id)
        for batch in batches(rows):
            yield of_kind.filter(**{f"{column}__in": [getattr(row, column) for row in batch]})


def remove(group: Group, members: Sequence[object], by: object) -> None:
    kinds = _by_kind(group, members)
    with delegation.writing(by):
        delegation.check_members(by, [], [row for rows in kinds.values() for row in rows])
        for memberships in _matching(group, kinds):
            memberships.delete()
