"""Finds stored rules, memberships and links that tie two tenants together.

Writes refuse such rows, but raw SQL can make one, and so can moving an object to another tenant.
A rule still reaches nothing outside its scope, but somebody should look.
"""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import NamedTuple

from django.core.exceptions import ObjectDoesNotExist
from django.db.models import Model

from goiter_authz._core.batches import BATCH_SIZE
from goiter_authz._core.keys import RowRef
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.snapshot.tenant_crossing import crosses_tenants, link_leaves_shared_row
from goiter_authz._engine.wording.display_names import host_refs_of
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role import RoleLink

# The scope of each group, or of each role, by its key. The list is empty for ROOT.
_ScopesByKey = Mapping[int, list[RowRef]]


class _RowToCheck(NamedTuple):
    row: Model
    scopes: list[RowRef]  # its own, and those of the groups and roles that it names
    objects: list[RowRef]  # its target or member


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
            objects = host_refs_of(row)
            own_scope = _own_scope(row)
            if own_scope is not None:
                objects.remove(own_scope)
                scopes.append(own_scope)
            batch.append(_RowToCheck(row, scopes, objects))
        if not batch:
            return
        yield from _search_batch(batch)


def _search_batch(batch: list[_RowToCheck]) -> Iterator[Model]:
    all_refs: list[RowRef] = []
    for _, scopes, objects in batch:
        all_refs += scopes + objects
    relations = Snapshot(fresh=True).relations_at(all_refs)

    for row, scopes, objects in batch:
        is_link = isinstance(row, GroupLink | RoleLink)
        leaves_shared_row = is_link and link_leaves_shared_row(relations, scopes)
        if leaves_shared_row or crosses_tenants(relations, scopes=scopes, objects=objects):
            yield row


def _own_scope(row: Model) -> RowRef | None:
    """A rule's scope. None for ROOT, for a model that is gone, and for any other kind of row."""
    if not isinstance(row, RoleAccess):
        return None
    try:
        return row._scope_ref
    except ObjectDoesNotExist:
        return None
