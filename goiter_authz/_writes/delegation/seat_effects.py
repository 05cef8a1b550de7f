"""What a change to the host's seats, or to a role that seats name, would give."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from goiter_authz._core.constants import Accessor
from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.membership_tables import MembershipTable, membership_tables
from goiter_authz._core.rule import Principal, Rule
from goiter_authz._core.seats import Seats, rule_giving, rule_of
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.rules.seat_rules import roles_held_by
from goiter_authz._engine.seat_filters import is_within
from goiter_authz._engine.snapshot.field_values import rows_with_keys
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.seat_rows import (
    possible_seat_rows,
    read_seats,
    with_role_values,
)
from goiter_authz._writes.delegation import refusals
from goiter_authz._writes.delegation.conferred_rules import (
    InheritedRules,
    actions_of_role,
    role_and_including_roles,
)
from goiter_authz._writes.delegation.escalation import Effects, require_no_escalation
from goiter_authz._writes.delegation.strangers import require_no_strangers
from goiter_authz.models import Group, Role
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._references import content_type_id, unfiltered


class HeldSeat(NamedTuple):
    """One user, and what a row gives them."""

    user: Key
    seats: Seats


class SeatChanges(NamedTuple):
    """What a write does to the rows of the membership tables that it affects."""

    named_before: set[HeldSeat]  # all of those rows, whether or not they pass ``where``
    named_after: set[HeldSeat]
    kept: set[HeldSeat]
    gained: set[HeldSeat]
    lost: set[HeldSeat]


def authorize_seats(by: Accessor, changes: SeatChanges) -> None:
    """Check a write as every grant that it confers. Call it while the write is not yet made."""
    named = changes.named_before | changes.named_after
    effects = Effects(touched=list({held.seats.scope for held in named}))
    roles = roles_held_by(Snapshot(fresh=True), {held.seats for held in changes.gained})
    rules = [rule_of(seats, role) for seats, role in roles.items()]
    effects.join(_principals(held.user for held in changes.gained), rules)

    # A member is also in the scope's own group, and so gets its rules and those of its ancestors.
    staying = _places(changes.kept)
    joining = _places(changes.gained) - staying
    leaving = _places(changes.lost) - staying
    # Where the clock decides, a changed row may start or stop counting at any moment.
    moved = _places(held for held in changes.gained if not held.seats.table.reads_the_clock)
    moved &= _places(held for held in changes.lost if not held.seats.table.reads_the_clock)
    for scope, users in _users_by_scope(joining - moved).items():
        effects.join(_principals(users), _rules_of_members(scope, users))
    for scope, users in _users_by_scope(leaving - moved).items():
        denies = [rule for rule in _rules_of_members(scope, users) if rule.deny]
        effects.leave(_principals(users), denies)
    # A row that gives nothing yet, such as an invitation, is there to give something later.
    newly_named = changes.named_after - changes.named_before
    effects.beneficiaries.update(_principals(held.user for held in newly_named))
    require_no_escalation(by, effects)

    for seats, role in roles.items():
        if seats.table.has_role_key and seats.role_value and role is None:
            # It gives nothing today, but would if the seat's scope were moved into the role's.
            refusals.refuse_foreign_role(AccessorContext(by))
    if _names_a_disputed_role([seats for seats, role in roles.items() if role is None]):
        refusals.refuse_disputed_role(AccessorContext(by))

    newcomers = (_places(changes.named_after) - _places(changes.named_before)) | (joining - moved)
    require_no_strangers(by, [(Principal("user", user), scope) for user, scope in newcomers])


def _names_a_disputed_role(without_role: list[Seats]) -> bool:
    """Do some seats hold no role only because the tenants that share their scope disagree?"""
    named = [seats for seats in without_role if seats.role_value and seats.table.has_role_name]
    named = [seats for seats in named if seats.table.scope_config.can_be_shared]
    if not named:
        return False
    relations = Snapshot(fresh=True).relations_at(seats.scope for seats in named)
    for role in unfiltered(Role).filter(name__in={seats.role_value for seats in named}):
        for seats in named:
            if seats.role_value != role.name or seats.scope not in relations:
                continue
            if role._scope_ref in relations[seats.scope].outermost:
                return True
    return False


def _places(seats: Iterable[HeldSeat]) -> set[tuple[Key, RowRef]]:
    return {(held.user, held.seats.scope) for held in seats}


def _users_by_scope(places: Iterable[tuple[Key, RowRef]]) -> dict[RowRef, list[Key]]:
    users = defaultdict(list)
    for user, scope in places:
        users[scope].append(user)
    return users


def _principals(users: Iterable[Key]) -> list[Principal]:
    return [Principal("user", user) for user in users]


def _rules_of_members(scope: RowRef, users: list[Key]) -> list[Rule]:
    own_group = unfiltered(Group).filter(
        name=OWN_GROUP, scope_type=content_type_id(scope.model), scope_id=str(scope.key)
    )
    inherited = InheritedRules(own_group.values_list("pk", flat=True).first(), scope)
    return inherited.for_users(rows_with_keys(user_model(), users))


# Roles


def seat_rules_holding_role(role_id: int, actions: Iterable[str]) -> list[Rule]:
    """What is given to the seats that hold a role, when the role gains these actions."""
    actions = frozenset(actions)
    if not actions or not any(table.role_path for table in membership_tables()):
        return []
    role_ids = role_and_including_roles(role_id)
    candidates: set[Seats] = set()
    for role in unfiltered(Role).filter(pk__in=role_ids):
        for table in membership_tables():
            value = str(role.pk) if table.has_role_key else role.name
            candidates.update(_seats_naming(table, value, role._scope_ref))

    rules = []
    for seats, role_held in roles_held_by(Snapshot(fresh=True), candidates).items():
        if role_held is not None and role_held.id in role_ids:
            rules.append(rule_giving(seats, actions))
    return rules


def seat_rules_for_new_name(before: Role | None, after: Role | None) -> list[Rule]:
    """What is given when a role is made, renamed or deleted, since seats find roles by name."""
    if before is not None and after is not None and before.name == after.name:
        return []
    if not any(table.has_role_name for table in membership_tables()):
        return []
    rules = []
    if after is not None:
        actions = frozenset(after.actions)
        if before is not None:
            actions |= actions_of_role(before.pk)
        rules += _rules_for_name(after, actions)
    if before is not None and before.scope_type_id is not None:
        # The name comes to mean the role at ROOT that this one was hiding.
        for hidden in unfiltered(Role).filter(name=before.name, scope_type=None):
            rules += _rules_for_name(before, actions_of_role(hidden.pk))
    return rules


def _rules_for_name(role: Role, actions: frozenset[str]) -> list[Rule]:
    rules = []
    for table in membership_tables():
        if table.has_role_name and actions:
            named = _seats_naming(table, role.name, role._scope_ref)
            rules += [rule_giving(seats, actions) for seats in named]
    return rules


def _seats_naming(table: MembershipTable, value: str, scope: RowRef | None) -> Collection[Seats]:
    if table.role_path is None:
        return ()
    rows = with_role_values(table, possible_seat_rows(table), [value])
    return read_seats(table, rows.filter(is_within(table, None if scope is None else [scope])))
