"""Validates and audits ``bulk_create()``, ``bulk_update()`` and ``update()`` on the policy tables.

Each function here wraps Django's own write in a transaction, which a refusal undoes.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from django.db.models import Q

from goiter_authz._core.batches import BATCH_SIZE, batches
from goiter_authz._core.exceptions import Duplicate
from goiter_authz._core.registry import concrete_model
from goiter_authz._sql.key_sets import RowsWithKeys
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz._writes.audit import audited_values, record_changes
from goiter_authz._writes.memberships import membership_identity
from goiter_authz._writes.rule_storage import check_and_repair_digest
from goiter_authz._writes.transaction import policy_transaction
from goiter_authz._writes.validation.links import end_keys
from goiter_authz._writes.validation.rows import validate_rows
from goiter_authz.models import GroupMember, Role, RoleAccess
from goiter_authz.models._audit_entry import ADDED, CHANGED
from goiter_authz.models._base import NamedRow, PolicyRow
from goiter_authz.models._link import Link
from goiter_authz.models._references import unfiltered

# The columns that validation may respell, as when it turns the action "read" into "view".
_RESPELT_RULE_FIELDS = ["action", "fields", "conditions", "digest"]


@contextmanager
def checked_insert(
    table: type[PolicyRow], rows: Sequence[PolicyRow], may_conflict: bool
) -> Iterator[None]:
    """Wrap a ``bulk_create()``. With ``may_conflict``, it may skip or update stored rows."""
    with policy_transaction(None):
        for row in rows:
            row._copy_related_keys()
        validate_rows(rows, previous_rows={})
        before = _stored_twins(table, rows) if may_conflict else {}
        yield

        if not may_conflict and all(row.pk is not None for row in rows):
            record_changes(ADDED, rows)
            return
        after = _stored_twins(table, rows)
        record_changes(ADDED, [row for key, row in after.items() if key not in before])
        _validate_and_record_changes(before, _stored_rows(table, list(before)))


@contextmanager
def checked_update(table: type[PolicyRow], keys: Sequence[int]) -> Iterator[None]:
    """Wrap an UPDATE of the rows that have these keys.

    The database may compute the new values, so they are validated once they are written.
    """
    with policy_transaction(None):
        before = _stored_rows(table, keys)
        yield
        _validate_and_record_changes(before, _stored_rows(table, list(before)))


def has_key_among(table: type[PolicyRow], keys: Sequence[int]) -> Q:
    if len(keys) <= BATCH_SIZE:
        return Q(pk__in=keys)
    return pk_in(RowsWithKeys(concrete_model(table), keys))


def _stored_rows(table: type[PolicyRow], keys: Sequence[int]) -> dict[int, PolicyRow]:
    rows = {}
    for batch in batches(keys):
        for row in unfiltered(table).filter(pk__in=batch).select_for_update():
            rows[row.pk] = row
    return rows


def _validate_and_record_changes(
    before: Mapping[int, PolicyRow], after: Mapping[int, PolicyRow]
) -> None:
    changed = [
        row for key, row in after.items() if audited_values(row) != audited_values(before[key])
    ]
    if not changed:
        return
    validate_rows(changed, previous_rows=before)

    rules = [row for row in changed if isinstance(row, RoleAccess)]
    roles = [row for row in changed if isinstance(row, Role)]
    if rules:
        _store_cleaned_rules(rules)
    if roles:
        unfiltered(Role).bulk_update(roles, ["actions"], BATCH_SIZE)
    record_changes(CHANGED, changed, before=[before[row.pk] for row in changed])


def _store_cleaned_rules(rules: Sequence[RoleAccess]) -> None:
    """Store the spelling that validation chose, and the digest that goes with it."""
    changed_rules = [rule for rule in rules if rule.digest != rule._digest()]
    # Free the old digests first, since one of these rules may have become what another was.
    for rule in changed_rules:
        rule.digest = f"copy {rule.pk}"
    unfiltered(RoleAccess).bulk_update(changed_rules, ["digest"], BATCH_SIZE)

    for rule in changed_rules:
        rule.digest = rule._digest()
    _require_no_duplicates(changed_rules)
    unfiltered(RoleAccess).bulk_update(rules, _RESPELT_RULE_FIELDS, BATCH_SIZE)


def _require_no_duplicates(rules: Sequence[RoleAccess]) -> None:
    copies = Counter((rule.digest, rule.source) for rule in rules)
    for digests in batches([rule.digest for rule in rules]):
        for other in unfiltered(RoleAccess).filter(digest__in=digests):
            if (other.digest, other.source) in copies and check_and_repair_digest(other):
                copies[other.digest, other.source] += 1
    if any(count > 1 for count in copies.values()):
        raise Duplicate("There is such a rule already.")


def _stored_twins(table: type[PolicyRow], rows: Sequence[PolicyRow]) -> dict[int, PolicyRow]:
    """The stored rows that have the key, or the unique values, of one of these rows."""
    identities = {_identity(row) for row in rows}
    keys = {row.pk for row in rows if row.pk is not None}
    twins = {}
    for batch in batches(rows):
        has_key = Q(pk__in=[row.pk for row in batch if row.pk is not None])
        for stored in unfiltered(table).filter(has_key | _may_be_twin(batch)):
            if stored.pk in keys or _identity(stored) in identities:
                twins[stored.pk] = stored
    return twins


def _identity(row: PolicyRow) -> Hashable:
    """The values that the table's unique constraint is on."""
    if isinstance(row, RoleAccess):
        return row._digest(), row.source
    if isinstance(row, GroupMember):
        return membership_identity(row)
    if isinstance(row, NamedRow):
        return row.scope_type_id, row.scope_id, row.name
    assert isinstance(row, Link)
    return end_keys(row)


def _may_be_twin(rows: Sequence[PolicyRow]) -> Q:
    """A filter that an index serves, and that matches at least the rows of the same identity."""
    first = rows[0]
    if isinstance(first, RoleAccess):
        return Q(digest__in=[row._digest() for row in rows if isinstance(row, RoleAccess)])
    if isinstance(first, GroupMember):
        return _has_values_of(rows, ["group_id"])
    if isinstance(first, NamedRow):
        return _has_values_of(rows, ["scope_id", "name"])
    assert isinstance(first, Link)
    return _has_values_of(rows, [f"{end}_id" for end in first.ends])


def _has_values_of(rows: Sequence[PolicyRow], columns: Collection[str]) -> Q:
    return Q(**{f"{column}__in": {getattr(row, column) for row in rows} for column in columns})
