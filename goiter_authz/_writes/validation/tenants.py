"""No write may tie two tenants together, or name a row that is not there."""

from collections.abc import Iterable
from typing import NamedTuple

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.registry import require_model_config
from goiter_authz._core.wording import display_name
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.snapshot.tenant_crossing import share_no_tenant
from goiter_authz._sql.row_locks import lock_against_delete
from goiter_authz.models._base import NamedRow
from goiter_authz.models._references import describe_row, unfiltered


class TenantBinding(NamedTuple):
    """Something that a write names, and the tenants it belongs to."""

    thing: NamedRow | RowRef
    tenants: frozenset[RowRef]

    def __str__(self) -> str:
        tenants = " and ".join(sorted(map(describe_row, self.tenants)))
        if not isinstance(self.thing, RowRef):
            return f"{display_name(self.thing)} (of {tenants})"
        return (
            tenants
            if self.tenants == {self.thing}
            else f"{describe_row(self.thing)} (of {tenants})"
        )


class LockedRows:
    """The stored state of the host rows that a write names, held against deletion."""

    def __init__(self, refs: Iterable[RowRef | None]) -> None:
        wanted = [ref for ref in dict.fromkeys(refs) if ref]
        for model in {ref.model for ref in wanted}:
            require_model_config(model)
        lock_against_delete(wanted)
        self._facts = Snapshot(fresh=True).relations_at(wanted)
        for ref in wanted:
            if ref not in self._facts:
                raise PolicyError(
                    f"There is no {ref.model._meta.verbose_name} with the key {ref.key!r} in the "
                    "database. Save it first, or name one that exists."
                )

    def __contains__(self, ref: RowRef) -> bool:
        return ref in self._facts

    def __getitem__(self, ref: RowRef) -> ObjectRelations:
        return self._facts[ref]

    def of_object(self, ref: RowRef) -> TenantBinding:
        return TenantBinding(ref, self[ref].tenants)

    def of_scope(self, ref: RowRef) -> TenantBinding:
        return TenantBinding(ref, self[ref].outermost)

    def of_named(self, thing: NamedRow) -> TenantBinding:
        ref = thing._scope_ref
        return TenantBinding(thing, self[ref].outermost if ref else frozenset())


def require_one_tenant(write: str, sides: Iterable[TenantBinding]) -> None:
    bound = [side for side in sides if side.tenants]
    if share_no_tenant(side.tenants for side in bound):
        names = " and ".join(dict.fromkeys(map(str, bound)))
        raise PolicyError(
            f"{write} would tie two tenants together: {names}. Keep it within one tenant, or "
            "bridge them on purpose with a group at ROOT."
        )


def fetch_stored(model: type[NamedRow], ids: Iterable[int | None]) -> dict[int, NamedRow]:
    """Groups or roles as the database has them, whatever was changed on an instance."""
    wanted = {each for each in ids if each is not None}
    found = unfiltered(model).in_bulk(wanted) if wanted else {}
    if missing := wanted - found.keys():
        raise PolicyError(
            f"The {model._meta.verbose_name} with the key {min(missing)} no longer exists."
        )
    return found
