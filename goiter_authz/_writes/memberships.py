"""Putting users and objects in groups."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from django.db import connections
from django.db.models import QuerySet

from goiter_authz._core.batches import BATCH_SIZE, batches
from goiter_authz._languages.rule_terms import check_time
from goiter_authz._writes.audit import record_changes
from goiter_authz._writes.delegation.effects import authorize_members
from goiter_authz._writes.transaction import policy_transaction
from goiter_authz._writes.validation.memberships import validate_memberships
from goiter_authz.models import Group, GroupMember
from goiter_authz.models._audit_entry import ADDED, CHANGED
from goiter_authz.models._group import member_columns
from goiter_authz.models._references import policy_database, saved_key, unfiltered

_Kinds = dict[tuple[str, Any], list[GroupMember]]


def _by_kind(group: Group, members: Sequence[object]) -> _Kinds:
    """Unsaved rows without repeats, by their key column and object type."""
    found: dict[tuple[str, Any], dict[object, GroupMember]] = defaultdict(dict)
    for member in members:
        values = member_columns(member)
        type_id = values["object_type_id"]
        column = next(c for c, v in values.items() if v is not None and c != "object_type_id")
        found[column, type_id][values[column]] = GroupMember(group_id=saved_key(group), **values)
    return {kind: list(rows.values()) for kind, rows in found.items()}


def add_members(
    group: Group, members: Sequence[object], expires_at: datetime | None, by: object
) -> None:
    check_time("expires_at", expires_at)
    kinds = _by_kind(group, members)
    wanted = [row for rows in kinds.values() for row in rows]
    for row in wanted:
        row.expires_at = expires_at
    with policy_transaction(by):
        before = {membership_identity(row): row for rows in _matching(group, kinds) for row in rows}
        # To end a membership sooner is to lift its denies sooner.
        cut_short = [
            r
            for r in before.values()
            if expires_at and (not r.expires_at or expires_at < r.expires_at)
        ]
        authorize_members(by, wanted, cut_short)
        validate_memberships(wanted)
        needs_target = connections[policy_database()].features.supports_update_conflicts_with_target
        for (column, type_id), rows in kinds.items():
            unique = ["group", "object_type", column] if type_id else ["group", column]
            unfiltered(GroupMember).bulk_create(
                rows,
                batch_size=BATCH_SIZE,
                update_conflicts=True,
                update_fields=["expires_at", "source"],
                unique_fields=unique if needs_target else None,
            )
        record_changes(ADDED, [row for row in wanted if membership_identity(row) not in before])
        if again := [row for row in wanted if membership_identity(row) in before]:
            record_changes(CHANGED, again, [before[membership_identity(row)] for row in again])


def membership_identity(row: GroupMember) -> tuple[Any, ...]:
    user = None if row.user_id is None else str(row.user_id)
    return row.group_id, user, row.auth_group_id, row.object_type_id, row._object_key


def _matching(group: Group, kinds: _Kinds) -> Iterator[QuerySet[GroupMember]]:
    for (column, type_id), rows in kinds.items():
        of_kind = unfiltered(GroupMember).filter(group=group.pk, object_type=type_id)
        for batch in batches(rows):
            yield of_kind.filter(**{f"{column}__in": [getattr(row, column) for row in batch]})


def remove_members(group: Group, members: Sequence[object], by: object) -> None:
    kinds = _by_kind(group, members)
    with policy_transaction(by):
        authorize_members(by, [], [row for rows in kinds.values() for row in rows])
        for memberships in _matching(group, kinds):
            memberships.delete()
