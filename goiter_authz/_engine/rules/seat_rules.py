"""The allows that come from the host's membership tables.

One user's seats arrive with their groups, in the snapshot. Everybody's are read here, for
``who_can`` and for delegation.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable

from django.db.models import Q

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import RowRef
from goiter_authz._core.membership_tables import membership_tables
from goiter_authz._core.rule import Rule
from goiter_authz._core.seats import CandidateRole, Seats, role_of, rule_of
from goiter_authz._engine.seat_filters import is_within
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.key_sets import RowsWithKeys
from goiter_authz._sql.key_subquery import KeySubquery
from goiter_authz._sql.seat_rows import possible_seat_rows, read_seats, seat_rows
from goiter_authz._sql.seats_of_user import candidate_role
from goiter_authz._sql.select_rules import select_role_actions
from goiter_authz.models import Role
from goiter_authz.models._references import unfiltered


def rules_of_users_seats(snapshot: Snapshot) -> list[Rule]:
    """What the snapshot's user holds by their seats. It makes no query beyond that for groups."""
    graph = snapshot.graph_of_user()

    def build() -> list[Rule]:
        if graph.seat_scopes is None:
            return []
        roles = _RolesByValue(graph.seat_roles)
        rules = []
        for seats in graph.seats:
            scope = ObjectRelations(graph.seat_scopes, seats.table.scope_config, seats.scope.key)
            rules.append(rule_of(seats, roles.meant_by(seats, scope)))
        return [rule for rule in rules if rule.actions]

    return snapshot.cache.get_or_read(("seat rules", snapshot.user_key), build)


def rules_of_seats_at(snapshot: Snapshot, scopes: Collection[RowRef]) -> list[Rule]:
    """What anybody holds by a seat in one of these very scopes."""
    seats = []
    for table in membership_tables():
        keys = [scope.key for scope in scopes if scope.model is table.scope_config.base_model]
        if keys and (table.actions or table.role_path):
            in_scopes = KeySubquery(RowsWithKeys(table.scope_model, keys))
            rows = seat_rows(table).filter(**{f"{table.scope_lookup}__in": in_scopes})
            seats += read_seats(table, rows)
    return rules_of_seats(snapshot, seats)


def rules_of_seats_within(snapshot: Snapshot, scopes: Collection[RowRef] | None) -> list[Rule]:
    """What anybody holds, or may come to hold, by a seat within the scopes. None is ROOT."""
    seats = []
    for table in membership_tables():
        seats += read_seats(table, possible_seat_rows(table).filter(is_within(table, scopes)))
    return rules_of_seats(snapshot, seats)


def rules_of_seats(snapshot: Snapshot, all_seats: Collection[Seats]) -> list[Rule]:
    """The allows of those seats that give anything."""
    rules = [rule_of(seats, role) for seats, role in roles_held_by(snapshot, all_seats).items()]
    return [rule for rule in rules if rule.actions]


def roles_held_by(
    snapshot: Snapshot, all_seats: Collection[Seats]
) -> dict[Seats, CandidateRole | None]:
    with_roles = [seats for seats in all_seats if seats.role_value]
    scopes = {}
    for table in {seats.table for seats in with_roles}:
        keys = [seats.scope.key for seats in with_roles if seats.table is table]
        scopes[table] = snapshot.relations(table.scope_config, keys)
    around: set[RowRef] = set()
    for relations_by_key in scopes.values():
        for relations in relations_by_key.values():
            around |= relations.scopes
    roles = _RolesByValue(_read_candidates(snapshot, with_roles, around))

    held = {}
    for seats in all_seats:
        scope = scopes.get(seats.table, {}).get(seats.scope.key)
        held[seats] = None if scope is None else roles.meant_by(seats, scope)
    return held


def _read_candidates(
    snapshot: Snapshot, with_roles: Collection[Seats], scopes: Collection[RowRef]
) -> list[CandidateRole]:
    if not with_roles:
        return []
    ids = {int(seats.role_value) for seats in with_roles if seats.table.has_role_key}
    names = {seats.role_value for seats in with_roles if seats.table.has_role_name}
    is_named = Q(pk__in=KeySubquery(RowsWithKeys(Role, ids))) | Q(name__in=names)

    rows: list[tuple[int, str, int | None, str]] = []
    for scope_keys in batches(list({"", *(str(scope.key) for scope in scopes)})):
        roles = unfiltered(Role).filter(is_named, scope_id__in=scope_keys)
        rows += roles.values_list("pk", "name", "scope_type", "scope_id")
    actions = select_role_actions(snapshot.sql(), [row[0] for row in rows])
    candidates = [
        candidate_role(role_id, name, scope_type, scope_key, actions[role_id])
        for role_id, name, scope_type, scope_key in rows
    ]
    return [role for role in candidates if role is not None]


class _RolesByValue:
    """Roles by scope, name and id, so that many seats and many roles do not cost their product."""

    def __init__(self, roles: Iterable[CandidateRole]) -> None:
        self._roles: dict[tuple[RowRef | None, str], list[CandidateRole]] = defaultdict(list)
        for role in roles:
            self._roles[role.scope, role.name].append(role)
            self._roles[role.scope, str(role.id)].append(role)

    def meant_by(self, seats: Seats, scope: ObjectRelations) -> CandidateRole | None:
        if not seats.role_value:
            return None
        candidates: list[CandidateRole] = []
        for role_scope in (None, *scope.scopes):
            candidates += self._roles.get((role_scope, seats.role_value), ())
        return role_of(seats, candidates, scope.scopes, scope.outermost)
