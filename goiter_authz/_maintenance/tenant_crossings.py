"""Finds stored rules, memberships and links that tie two tenants together.

Writes refuse such rows, but raw SQL can make one, and so can moving an object to another tenant.
A rule still reaches nothing outside its scope, but somebody should look.
"""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import NamedTuple

from django.db.models import Model

from goiter_authz._core.batches import BATCH_SIZE
from goiter_authz._core.keys import RowRef
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.snapshot.tenant_crossing import crosses_tenants
from goiter_authz._engine.wording.display_names import host_refs_of
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role import RoleLink

# The scope of each group, or of each role, by its key. The list is empty for ROOT.
_ScopesByKey = Mapping[int, list[RowRef]]


class _RowToCheck(NamedTuple):
    row: Model
    group_and_role_scopes: list[RowRef]
    host_rows: list[RowRef]  # those that it names itself: its scope, target or member


def rows_crossing_tenants() -> Iterator[Model]:
    group_scopes = _scopes_by_key(Group)
    role_scopes = _scopes_by_key(Role)
    yield from _search(
        RoleAccess,
        {"group_id": group_scopes, "role_id": role_scopes, "target_group_id": group_scopes},
    )
    yield from _search(GroupMember, {"group_id": group_scopes})
    yield from _search(GroupLink, {"from_group_id": group_scopes, "to_group_id": group_scopes})
    yield from _search(RoleLink, {"from_role_id": role_scopes, "to_role_id": role_scopes})


def _scopes_by_key(table: type[Group | Role]) -> _ScopesByKey:
    return {row.pk: host_refs_of(row) for row in unfiltered(table).iterator()}


def _search(table: type[Model], scopes_by_column: Mapping[str, _ScopesByKey]) -> Iterator[Model]:
    """Go through one table in batches. ``scopes_by_column`` has its keys to groups and roles."""
    rows = unfiltered(table).order_by("pk").iterator()
    while True:
        batch = []
        for row in islice(rows, BATCH_SIZE):
            scopes: list[RowRef] = []
            for column, scopes_by_key in scopes_by_column.items():
                scopes += scopes_by_key.get(getattr(row, column), [])
            batch.append(_RowToCheck(row, scopes, host_refs_of(row)))
        if not batch:
            return
        yield from _search_batch(batch)


def _search_batch(batch: list[_RowToCheck]) -> Iterator[Model]:
    all_refs: list[RowRef] = []
    for _, scopes, host_rows in batch:
        all_refs += scopes + host_rows
    relations = Snapshot(fresh=True).relations_at(all_refs)

    for row, scopes, host_rows in batch:
        if crosses_tenants(relations, scopes=scopes, objects=host_rows):
            yield row
