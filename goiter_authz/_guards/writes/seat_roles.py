"""The role that a seat holds depends on where its scope lies, so moving that scope can be a grant.

Deleting something around the scope can move it too. What the writer holds has to be read before the
write, when the new roles are not known yet. So the writer must hold whatever a role could give.
"""

from collections.abc import Collection

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import EXPLICIT_ONLY_ACTIONS
from goiter_authz._core.keys import RowRef
from goiter_authz._core.membership_tables import membership_tables
from goiter_authz._core.rule import EVERYBODY, ON_EVERYTHING, Rule
from goiter_authz._core.seats import Seats, rule_of
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.rules.seat_rules import roles_held_by
from goiter_authz._engine.seat_filters import is_within
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.seat_rows import possible_seat_rows, read_seats
from goiter_authz._writes.delegation.holdings import Holdings


class SeatRolesBefore:
    """What the seats within some rows give, before those rows are moved or deleted."""

    def __init__(
        self, context: AccessorContext, rows: Collection[RowRef], *, are_doomed: bool = False
    ) -> None:
        self._actions: dict[Seats, frozenset[str]] = {}
        self._rows_around: dict[Seats, frozenset[RowRef]] = {}
        self._givable: dict[RowRef, set[str]] = {}
        if context.forced_decision:
            return
        all_seats = _seats_with_roles_within(rows)
        if are_doomed:
            all_seats = [seats for seats in all_seats if seats.scope not in rows]
        if not all_seats:
            return

        self._actions = _actions_given(all_seats)
        relations = context.snapshot.relations_at(seats.scope for seats in all_seats)
        written_rows = frozenset(rows)
        for seats in all_seats:
            self._rows_around[seats] = relations[seats.scope].scopes & written_rows
        self._givable = _givable_actions(context, set().union(*self._rows_around.values()))

    def overreaching_row(self) -> RowRef | None:
        """After the write: a row in which a seat has gained what the writer could not give."""
        if not self._actions:
            return None
        for seats, actions in _actions_given(self._actions).items():
            gained = actions - self._actions[seats]
            needed = gained & EXPLICIT_ONLY_ACTIONS
            if gained - EXPLICIT_ONLY_ACTIONS:
                needed |= {ALL_ACTIONS}
            rows = self._rows_around[seats]
            if needed and not any(needed <= self._givable[row] for row in rows):
                return next(iter(rows), seats.scope)
        return None


def _seats_with_roles_within(rows: Collection[RowRef]) -> list[Seats]:
    all_seats = []
    for table in membership_tables():
        config = table.scope_config
        models = {config.base_model, *config.enclosing_models}
        scopes = [row for row in rows if row.model in models]
        if table.role_path is not None and scopes:
            inside = possible_seat_rows(table).filter(is_within(table, scopes))
            all_seats += [seats for seats in read_seats(table, inside) if seats.role_value]
    return all_seats


def _actions_given(all_seats: Collection[Seats]) -> dict[Seats, frozenset[str]]:
    roles = roles_held_by(Snapshot(fresh=True), all_seats)
    return {seats: rule_of(seats, role).actions for seats, role in roles.items()}


def _givable_actions(context: AccessorContext, rows: set[RowRef]) -> dict[RowRef, set[str]]:
    """Which of "*" and the actions that it leaves out the writer may give on all of each row."""
    rules = {}
    for row in rows:
        for action in (ALL_ACTIONS, *EXPLICIT_ONLY_ACTIONS):
            rules[row, action] = Rule(EVERYBODY, frozenset([action]), ON_EVERYTHING, scope=row)
    holdings = Holdings(context.accessor, list(rules.values()), without=())
    missing = {rule for rule, _permission in holdings.missing_now(rules.values())}
    missing.update(rule for rule, _permission in holdings.missing_later(rules.values()))

    givable: dict[RowRef, set[str]] = {row: set() for row in rows}
    for (row, action), rule in rules.items():
        if rule not in missing and holdings.manages(row):
            givable[row].add(action)
    return givable
