"""Puts users, ``auth.Group``s and objects in a group, and takes them out."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import chain
from typing import NamedTuple, TypeAlias

from django.db import connections
from django.db.models import Model, QuerySet

from goiter_authz._core.batches import BATCH_SIZE, batches
from goiter_authz._core.constants import Accessor
from goiter_authz._core.keys import Key
from goiter_authz._core.membership_tables import membership_tables
from goiter_authz._core.policy_warnings import warn
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.membership_filters import members_of_group
from goiter_authz._languages.rule_terms import check_time
from goiter_authz._writes.audit import record_changes
from goiter_authz._writes.delegation.effects import authorize_members
from goiter_authz._writes.transaction import policy_transaction
from goiter_authz._writes.validation.memberships import validate_memberships
from goiter_authz.models import Group, GroupMember
from goiter_authz.models._audit_entry import ADDED, CHANGED
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._group_member import member_columns
from goiter_authz.models._references import policy_database, saved_key, unfiltered

_MEMBER_KEY_COLUMNS = ("user_id", "auth_group_id", "object_int", "object_text")


class _MemberKind(NamedTuple):
    """Members of one kind share a unique constraint, so one statement can write them all."""

    key_column: str
    object_type_id: int | None  # None for users and auth.Groups


_RowsByKind: TypeAlias = dict[_MemberKind, list[GroupMember]]
# The group, the user, the auth.Group, the object's type and the object's key.
MembershipIdentity: TypeAlias = tuple[int, str | None, int | None, int | None, Key | None]


def add_members(
    group: Group, members: Sequence[Model], expires_at: datetime | None, by: Accessor | None
) -> None:
    """Add members. Those who are in the group already get the new expiry."""
    check_time("expires_at", expires_at)
    rows_by_kind = _unsaved_memberships(group, members)
    rows = list(chain.from_iterable(rows_by_kind.values()))
    for row in rows:
        row.expires_at = expires_at

    with policy_transaction(by):
        stored_rows = chain.from_iterable(_stored_memberships(group, rows_by_kind))
        existing = {membership_identity(row): row for row in stored_rows}
        # Ending a membership sooner lifts its denies sooner, so that counts as a removal too.
        shortened = [row for row in existing.values() if _ends_sooner(expires_at, row.expires_at)]
        authorize_members(by, added=rows, removed=shortened)
        validate_memberships(rows)
        for kind, rows_of_kind in rows_by_kind.items():
            _insert_or_update(kind, rows_of_kind)
        _record_additions(rows, existing)


def remove_members(group: Group, members: Sequence[Model], by: Accessor | None) -> None:
    """Remove members. Naming one who is not in the group is not an error."""
    rows_by_kind = _unsaved_memberships(group, members)
    rows = list(chain.from_iterable(rows_by_kind.values()))
    with policy_transaction(by):
        authorize_members(by, added=[], removed=rows)
        for memberships in _stored_memberships(group, rows_by_kind):
            memberships.delete()
        _warn_of_remaining_seats(group, rows)


def _warn_of_remaining_seats(group: Group, removed: Sequence[GroupMember]) -> None:
    users = [row.user_id for row in removed if row.user_id is not None]
    if not users or group.name != OWN_GROUP or not membership_tables():
        return
    remaining = unfiltered(user_model()).filter(members_of_group(group, user_model(), False))
    if any(remaining.filter(pk__in=batch).exists() for batch in batches(users)):
        warn(
            "A user stays in this group, because a membership table makes them a member of its "
            "scope. End their membership there."
        )


def membership_identity(row: GroupMember) -> MembershipIdentity:
    """A value that is equal for two rows, saved or not, with the same group and member."""
    user_key = None if row.user_id is None else str(row.user_id)
    return row.group_id, user_key, row.auth_group_id, row.object_type_id, row._object_key


def _unsaved_memberships(group: Group, members: Sequence[Model]) -> _RowsByKind:
    """One unsaved row for each distinct member."""
    rows_by_key: dict[_MemberKind, dict[object, GroupMember]] = defaultdict(dict)
    for member in members:
        columns = member_columns(member)
        key_column = next(name for name in _MEMBER_KEY_COLUMNS if columns[name] is not None)
        kind = _MemberKind(key_column, columns["object_type_id"])
        member_key = columns[key_column]
        rows_by_key[kind][member_key] = GroupMember(group_id=saved_key(group), **columns)
    return {kind: list(rows.values()) for kind, rows in rows_by_key.items()}


def _stored_memberships(group: Group, rows_by_kind: _RowsByKind) -> Iterator[QuerySet[GroupMember]]:
    """The stored rows for the same members, as one queryset for each batch."""
    for kind, rows in rows_by_kind.items():
        stored = unfiltered(GroupMember).filter(group=group.pk, object_type=kind.object_type_id)
        for batch in batches(rows):
            member_keys = [getattr(row, kind.key_column) for row in batch]
            yield stored.filter(**{f"{kind.key_column}__in": member_keys})


def _ends_sooner(new_expiry: datetime | None, old_expiry: datetime | None) -> bool:
    if new_expiry is None:
        return False
    return old_expiry is None or new_expiry < old_expiry


def _insert_or_update(kind: _MemberKind, rows: Sequence[GroupMember]) -> None:
    features = connections[policy_database()].features
    if not features.supports_update_conflicts_with_target:
        unique_fields = None  # MariaDB finds the constraint itself, and refuses to be told
    elif kind.object_type_id:
        unique_fields = ["group", "object_type", kind.key_column]
    else:
        unique_fields = ["group", kind.key_column]
    unfiltered(GroupMember).bulk_create(
        rows,
        batch_size=BATCH_SIZE,
        update_conflicts=True,
        update_fields=["expires_at", "source"],
        unique_fields=unique_fields,
    )


def _record_additions(
    rows: Sequence[GroupMember], existing: dict[MembershipIdentity, GroupMember]
) -> None:
    """``bulk_create`` sends no signals, so the audit entries are written here."""
    new_rows = []
    updated_rows = []
    previous_rows = []
    for row in rows:
        previous = existing.get(membership_identity(row))
        if previous is None:
            new_rows.append(row)
        else:
            updated_rows.append(row)
            previous_rows.append(previous)
    record_changes(ADDED, new_rows)
    if updated_rows:
        record_changes(CHANGED, updated_rows, before=previous_rows)
