"""Validates many rows of one policy table together, in a fixed number of queries."""

from collections.abc import Mapping, Sequence

from goiter_authz._languages import rule_terms
from goiter_authz._writes.validation.dead_rules import check_rows_can_apply
from goiter_authz._writes.validation.groups_and_roles import clean_group_or_role, validate_change
from goiter_authz._writes.validation.links import end_keys, validate_links
from goiter_authz._writes.validation.memberships import validate_memberships
from goiter_authz._writes.validation.rules import RuleReferences, validate_rule_values
from goiter_authz._writes.validation.tenants import LockedRows
from goiter_authz.models import GroupMember, RoleAccess
from goiter_authz.models._base import NamedRow, PolicyRow
from goiter_authz.models._link import Link


def validate_rows(rows: Sequence[PolicyRow], previous_rows: Mapping[int, PolicyRow]) -> None:
    """Check all that ``save()`` does, except for duplicates, which the database refuses.

    ``previous_rows`` has, by key, the earlier version of each row that is not new.
    """
    rewritten = []
    for row in rows:
        if _changes_only_times_or_description(previous_rows.get(row.pk), row):
            _validate_times_and_description(row)
        else:
            rewritten.append(row)
    _validate_in_full(rewritten, previous_rows)


def _changes_only_times_or_description(previous: PolicyRow | None, row: PolicyRow) -> bool:
    """Such a change must work even if the row's object has since gone, or left the tenant."""
    if previous is None or not isinstance(row, RoleAccess | GroupMember):
        return False
    for field in row._meta.concrete_fields:
        if field.name in ("starts_at", "expires_at", "description"):
            continue
        if getattr(row, field.attname) != getattr(previous, field.attname):
            return False
    return True


def _validate_times_and_description(row: PolicyRow) -> None:
    if isinstance(row, RoleAccess):
        rule_terms.check_window(row.starts_at, row.expires_at)
        rule_terms.check_description(row.description)
    elif isinstance(row, GroupMember):
        rule_terms.check_time("expires_at", row.expires_at)


def _validate_in_full(rows: Sequence[PolicyRow], previous_rows: Mapping[int, PolicyRow]) -> None:
    _validate_rules([row for row in rows if isinstance(row, RoleAccess)])
    _validate_groups_or_roles([row for row in rows if isinstance(row, NamedRow)], previous_rows)
    validate_memberships([row for row in rows if isinstance(row, GroupMember)])

    links = [row for row in rows if isinstance(row, Link)]
    if links:
        validate_links(type(links[0]), [end_keys(link) for link in links])
    check_rows_can_apply(rows, list(previous_rows.values()))


def _validate_rules(rules: Sequence[RoleAccess]) -> None:
    for rule in rules:
        validate_rule_values(rule)
    references = RuleReferences(rules)
    for rule in rules:
        references.require_one_tenant(rule)


def _validate_groups_or_roles(
    rows: Sequence[NamedRow], previous_rows: Mapping[int, PolicyRow]
) -> None:
    new_scopes = []
    for row in rows:
        clean_group_or_role(row)
        previous = previous_rows.get(row.pk)
        if isinstance(previous, NamedRow):
            validate_change(previous, row)
        else:
            new_scopes.append(row._scope_ref)
    LockedRows(new_scopes)  # the scopes must exist, and stay until the rows are in
