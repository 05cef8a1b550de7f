"""No write may tie two tenants together, or name a row that does not exist."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import require_model_config
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.snapshot.tenant_crossing import crosses_tenants
from goiter_authz._sql.row_locks import lock_against_delete
from goiter_authz._writes.message_names import (
    describe_for_actor,
    name_for_actor,
)
from goiter_authz.models._base import NamedRow
from goiter_authz.models._references import unfiltered

_GroupOrRole = TypeVar("_GroupOrRole", bound=NamedRow)


class LockedRows:
    """The host rows that a write names, locked against deletion until the transaction ends.

    Making one raises PolicyError if a row does not exist, so ``relations`` has every one of them.
    None, which stands for ROOT or for no object, is skipped.
    """

    def __init__(self, refs: Iterable[RowRef | None]) -> None:
        distinct_refs = [ref for ref in dict.fromkeys(refs) if ref is not None]
        for model in {ref.model for ref in distinct_refs}:
            require_model_config(model)
        lock_against_delete(distinct_refs)
        self.relations = Snapshot(fresh=True).relations_at(distinct_refs)
        for ref in distinct_refs:
            if ref not in self.relations:
                raise PolicyError(
                    f"There is no {ref.model._meta.verbose_name} with the key {ref.key!r} in the "
                    "database. Save it first, or name one that exists."
                )


def fetch_stored(model: type[_GroupOrRole], ids: Iterable[int | None]) -> dict[int, _GroupOrRole]:
    """Groups or roles as the database has them, whatever was changed on an instance."""
    wanted = {pk for pk in ids if pk is not None}
    if not wanted:
        return {}
    rows = unfiltered(model).in_bulk(wanted)
    missing = wanted - rows.keys()
    if missing:
        raise PolicyError(
            f"The {model._meta.verbose_name} with the key {min(missing)} no longer exists."
        )
    return rows


def require_one_tenant(
    subject: str,
    locked_rows: LockedRows,
    groups_and_roles: Sequence[NamedRow],
    *,
    obj: RowRef | None = None,
    scope: RowRef | None = None,
) -> None:
    """Refuse a write if the groups, roles, object and scope that it names share no tenant.

    ``subject`` begins the error message, as in "The rule". ``locked_rows`` must have the object
    and the scopes of the groups and roles. It need not have a rule's default scope, which comes
    from one of those and so adds no tenant.
    """
    scopes = [row._scope_ref for row in groups_and_roles]
    scopes.append(scope)
    if not crosses_tenants(locked_rows.relations, scopes=scopes, objects=[obj]):
        return
    names = " and ".join(_names_with_tenants(locked_rows, groups_and_roles, obj, scope))
    raise PolicyError(
        f"{subject} would tie two tenants together: {names}. Keep it within one tenant, or "
        "bridge them on purpose with a group at ROOT."
    )


def _names_with_tenants(
    locked_rows: LockedRows,
    groups_and_roles: Sequence[NamedRow],
    obj: RowRef | None,
    scope: RowRef | None,
) -> list[str]:
    """For the error message: each part of a write that belongs to a tenant, without repeats."""
    relations = locked_rows.relations
    names = []
    for row in groups_and_roles:
        if row._scope_ref is not None:
            tenants = relations[row._scope_ref].outermost
            if tenants:
                names.append(f"{name_for_actor(row)} (of {_describe_tenants(tenants)})")
    if obj is not None and relations[obj].tenants:
        names.append(describe_with_tenants(obj, relations[obj].tenants))
    if scope is not None and scope in relations and relations[scope].outermost:
        names.append(describe_with_tenants(scope, relations[scope].outermost))
    return list(dict.fromkeys(names))


def describe_with_tenants(ref: RowRef, tenants: frozenset[RowRef]) -> str:
    """Name a host row and, unless it is its own tenant, the tenants that it lies in."""
    if tenants == {ref}:
        return describe_for_actor(ref)
    return f"{describe_for_actor(ref)} (of {_describe_tenants(tenants)})"


def _describe_tenants(tenants: Iterable[RowRef]) -> str:
    return " and ".join(sorted(describe_for_actor(tenant) for tenant in tenants))
