"""``Seats``: the rows of a membership table that give one and the same thing."""

import json
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Final, NamedTuple

from goiter_authz._core.keys import RowRef
from goiter_authz._core.membership_tables import MembershipTable
from goiter_authz._core.rule import ON_EVERYTHING, Principal, Rule
from goiter_authz._core.rule_origins import Origin

# The kind of principal that stands for the users of some seats. No stored rule has it.
SEAT_HOLDERS: Final = "seat holders"


class Seats(NamedTuple):
    """The seats of one table that have the same scope and the same value for ``role=``."""

    table: MembershipTable
    scope: RowRef
    role_value: str  # a role's name, or its id as text; empty for no role

    @property
    def principal(self) -> Principal:
        key = json.dumps([self.table.number, self.scope.key, self.role_value])
        return Principal(SEAT_HOLDERS, key)


class CandidateRole(NamedTuple):
    """A role that some seats may mean."""

    id: int
    name: str
    scope: RowRef | None
    actions: frozenset[str]  # with those of the roles that it includes


@dataclass(frozen=True, slots=True)
class SeatOrigin(Origin):
    """The allow that the users of some seats hold without any stored rule."""

    seats: Seats
    role_id: int | None

    def __str__(self) -> str:
        return f"the membership table {self.seats.table.model._meta.label}"


def role_of(
    seats: Seats,
    candidates: Iterable[CandidateRole],
    scopes: Collection[RowRef],
    tenants: Collection[RowRef],
) -> CandidateRole | None:
    """The role that the seats mean. ``scopes`` are their scope and those around it.

    A key counts if its role is at ROOT or in one of ``scopes``. A name means the tenant's role, or
    else the one at ROOT. In a scope that tenants share, it counts only if they all mean one role.
    """
    if seats.table.has_role_key:
        for role in candidates:
            if str(role.id) == seats.role_value and (role.scope is None or role.scope in scopes):
                return role
        return None

    by_scope = {role.scope: role for role in candidates if role.name == seats.role_value}
    meanings = {by_scope.get(tenant, by_scope.get(None)) for tenant in tenants}
    return meanings.pop() if len(meanings) == 1 else None


def rule_of(seats: Seats, role: CandidateRole | None) -> Rule:
    """What the seats give: an allow on everything in their scope. It may have no actions."""
    if role is None:
        return rule_giving(seats, seats.table.actions)
    return rule_giving(seats, seats.table.actions | role.actions, role.id)


def rule_giving(seats: Seats, actions: frozenset[str], role_id: int | None = None) -> Rule:
    origin = SeatOrigin(seats, role_id)
    return Rule(seats.principal, actions, ON_EVERYTHING, scope=seats.scope, origin=origin)
