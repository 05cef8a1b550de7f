"""Does a rule, a link or a membership tie two tenants together?

Writes, rule files and ``authz verify`` all ask here, so that they agree.
"""

from collections.abc import Iterable, Mapping

from goiter_authz._core.keys import RowRef
from goiter_authz._engine.snapshot.object_relations import ObjectRelations


def crosses_tenants(
    relations: Mapping[RowRef, ObjectRelations],
    *,
    scopes: Iterable[RowRef | None] = (),
    objects: Iterable[RowRef | None] = (),
) -> bool:
    """True if the things that are named have no tenant in common.

    ``scopes`` are the scopes of a rule, and of the groups and roles that it names. ``objects`` are
    targets and members. ROOT, a row that is not in ``relations`` and an object with no tenant go
    with any tenant. A scope with nothing above it is its own tenant.
    """
    tenant_sets = []
    for scope in scopes:
        if scope is not None and scope in relations:
            tenant_sets.append(relations[scope].outermost)
    for obj in objects:
        if obj is not None and obj in relations:
            tenant_sets.append(relations[obj].tenants)
    return share_no_tenant(tenant_sets)


def link_leaves_shared_row(
    relations: Mapping[RowRef, ObjectRelations], scopes: Iterable[RowRef | None]
) -> bool:
    """True if a link between groups, or roles, of these scopes would lead out of a shared row.

    Every tenant that shares the row manages its groups, and could reach the other end that way.
    """
    homes = [relations[scope].home.outermost for scope in scopes if scope and scope in relations]
    return share_no_tenant(homes)


def share_no_tenant(tenant_sets: Iterable[frozenset[RowRef]]) -> bool:
    """True if no tenant is in all the sets. An empty set goes with any tenant."""
    non_empty = [tenants for tenants in tenant_sets if tenants]
    if not non_empty:
        return False
    return not frozenset.intersection(*non_empty)
