"""No write may tie two tenants together, or name a row that is not there."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from django.db import connections

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import Ref
from goiter_authz._core.wording import named
from goiter_authz._engine.snapshot.object_relations import Facts, Reader, ties_tenants
from goiter_authz._sql.builder import Sql
from goiter_authz._sql.recursive_ctes import rows_with
from goiter_authz.models._base import Named
from goiter_authz.models._references import database, describe, required_entry, rows


class Side(NamedTuple):
    """Something that a write names, and the tenants it belongs to."""

    thing: Named | Ref
    tenants: frozenset[Ref]

    def __str__(self) -> str:
        tenants = " and ".join(sorted(map(describe, self.tenants)))
        if not isinstance(self.thing, Ref):
            return f"{named(self.thing)} (of {tenants})"
        return tenants if self.tenants == {self.thing} else f"{describe(self.thing)} (of {tenants})"


class Places:
    """The stored state of the host rows that a write names, held against deletion."""

    def __init__(self, refs: Iterable[Ref | None]) -> None:
        wanted = [ref for ref in dict.fromkeys(refs) if ref]
        for model in {ref.model for ref in wanted}:
            required_entry(model)
        _hold(wanted)
        self._facts = Reader(fresh=True).facts_at(wanted)
        for ref in wanted:
            if ref not in self._facts:
                raise PolicyError(
                    f"There is no {ref.model._meta.verbose_name} with the key {ref.key!r} in the "
                    "database. Save it first, or name one that exists."
                )

    def __contains__(self, ref: Ref) -> bool:
        return ref in self._facts

    def __getitem__(self, ref: Ref) -> Facts:
        return self._facts[ref]

    def of_object(self, ref: Ref) -> Side:
        return Side(ref, self[ref].tenants)

    def of_scope(self, ref: Ref) -> Side:
        return Side(ref, self[ref].outermost)

    def of_named(self, thing: Named) -> Side:
        ref = thing._scope_ref
        return Side(thing, self[ref].outermost if ref else frozenset())


def _hold(refs: Sequence[Ref]) -> None:
    """Else a delete could clean up first, and leave a rule for a later row to inherit."""
    for model in sorted({ref.model for ref in refs}, key=lambda model: model._meta.label):
        sql = Sql(connections[database()])
        if sql.keep_rows:
            keys = [ref.key for ref in refs if ref.model is model]
            sql.fetch(f"{rows_with(sql, model, keys)} {sql.keep_rows}")


def require_one_tenant(write: str, sides: Iterable[Side]) -> None:
    bound = [side for side in sides if side.tenants]
    if ties_tenants(side.tenants for side in bound):
        names = " and ".join(dict.fromkeys(map(str, bound)))
        raise PolicyError(
            f"{write} would tie two tenants together: {names}. Keep it within one tenant, or "
            "bridge them on purpose with a group at ROOT."
        )


def stored(model: type[Named], ids: Iterable[int | None]) -> dict[int, Named]:
    """Groups or roles as the database has them, whatever was changed on an instance."""
    wanted = {each for each in ids if each is not None}
    found = rows(model).in_bulk(wanted) if wanted else {}
    if missing := wanted - found.keys():
        raise PolicyError(
            f"The {model._meta.verbose_name} with the key {min(missing)} no longer exists."
        )
    return found
