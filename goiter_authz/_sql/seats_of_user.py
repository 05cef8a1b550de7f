"""Reads one user's seats, and the roles that they name, as a part of the relation statement.

Its rows have three more columns, of text, after all the others:

    what        third column       fourth column      text        text             text
    SEAT        a table's number   0                  role value  the scope's key
    SEAT_SCOPE  a model's number   the parent's       a key       the parent's
    SEAT_ROLE   a role's id        its scope's type   its name    its scope's key  actions

Only seats that name a role have the last two kinds. A role comes once for each role that it holds.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from goiter_authz._core.keys import RowRef, key_from_text
from goiter_authz._core.membership_tables import MembershipTable, membership_tables
from goiter_authz._core.model_config import ModelConfig, all_model_configs
from goiter_authz._core.seats import CandidateRole, Seats
from goiter_authz._sql.builder import Row, SqlBuilder
from goiter_authz._sql.group_walks import is_user
from goiter_authz._sql.host_rows import KeyedClause, is_enforced_integer_path, join_host_row
from goiter_authz._sql.placeholders import Values
from goiter_authz._sql.role_walks import actions_of_held_role, define_roles_and_included
from goiter_authz._sql.rule_rows import parse_names
from goiter_authz._sql.scope_walks import UpwardWalk
from goiter_authz._sql.seat_rows import seat_pairs
from goiter_authz.models import Group, Role
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._references import model_for_content_type

# Below zero, to keep clear of the numbers in ``relation_statement``.
SEAT = -1
SEAT_SCOPE = -2
SEAT_ROLE = -3

TEXT_COLUMN_COUNT = 3
_NO_CHILD = -1


class SeatSelect(NamedTuple):
    """One select of the statement's UNION ALL."""

    what: int
    numbers: list[str]
    texts: list[str]
    source: str
    ends: str = ""


class SeatsOfUser:
    """Defines the common tables of a user's seats. ``user`` is a list of one key."""

    def __init__(self, sql: SqlBuilder, user: Values) -> None:
        self._sql = sql
        # For each model of scope, a table (n, role_value, k) of the user's seats in its rows.
        self._seats: dict[ModelConfig, str] = {}
        selects_by_config = defaultdict(list)
        for table in membership_tables():
            selects_by_config[table.scope_config].append(self._select_seats(table, user))
        for config, selects in selects_by_config.items():
            self._seats[config] = sql.define_table(["n", "role_value", "k"], selects)

    def own_groups(self) -> list[str]:
        """FROM clauses for the own groups ``g`` of the scopes in which the user has a seat."""
        sql = self._sql
        clauses = []
        for config, seats in self._seats.items():
            join = self._join_named(Group, config, sql.parameter(OWN_GROUP))
            clauses.append(f"{seats} p {join}")
        return clauses

    def selects(self) -> list[SeatSelect]:
        selects = []
        role_seeds: list[str] = []
        for config, seats in self._seats.items():
            scope_key = self._sql.database.key_as_text("k", config.model)
            selects.append(SeatSelect(SEAT, ["n", "0"], ["role_value", scope_key], seats))
            tables = [table for table in membership_tables() if table.scope_config is config]
            if any(table.role_path for table in tables):
                scope_tables = {config: seats}
                if config.parent_relations:
                    walk = self._walk_up(config, seats)
                    scope_tables = walk.row_tables
                    selects += self._select_parents(walk)
                role_seeds += self._select_roles_by_key(tables, seats)
                if any(table.has_role_name for table in tables):
                    role_seeds += self._select_roles_by_name(seats, scope_tables)
        if role_seeds:
            selects.append(self._select_role_actions(role_seeds))
        return selects

    def _select_seats(self, table: MembershipTable, user: Values) -> str:
        sql = self._sql
        if is_enforced_integer_path(table.model, table.scope_path):
            scope = KeyedClause("", "e.authz_scope")
        else:
            scope = join_host_row(sql, table.scope_model, "e.authz_scope")
        role = "''" if table.role_path is None else "e.authz_role"
        return (
            f"SELECT {table.number}, {sql.database.full_width_text(role)}, {scope.key} "
            f"FROM {seat_pairs(sql, table)} e {scope.clause} "
            f"WHERE {is_user(sql, 'e.authz_user', user)}"
        )

    def _join_named(self, model: type[Group | Role], scope: ModelConfig, name: str) -> str:
        """Join the group or role ``g`` that has this name in the scope ``p.k``."""
        sql = self._sql
        on = (
            f"g.scope_id = {sql.database.key_as_text('p.k', scope.base_model)} AND g.name = {name} "
            f"AND g.scope_type_id = {sql.content_type(scope.base_model)}"
            f"{sql.database.lower_row_estimate('p.k')}"
        )
        return sql.database.lookup_join(sql.table(model), "g", on)

    def _walk_up(self, config: ModelConfig, seats: str) -> UpwardWalk:
        """To the tenants. Each step records the model and the key that it came from."""
        database = self._sql.database

        def step_columns(child: ModelConfig, parent: ModelConfig) -> list[str]:
            child_number = database.full_width_integer(str(all_model_configs().index(child)))
            return ["p.role_value", child_number, database.key_as_text("p.k", child.model)]

        no_child = [database.full_width_integer(str(_NO_CHILD)), database.full_width_text("''")]
        seed = f"SELECT role_value, {', '.join(no_child)}, k FROM {seats} WHERE role_value <> ''"
        walk = UpwardWalk(self._sql, ["role_value", "child", "a"], step_columns=step_columns)
        walk.define(config, seed)
        return walk

    def _select_parents(self, walk: UpwardWalk) -> list[SeatSelect]:
        selects = []
        for visited, table in walk.row_tables.items():
            numbers = ["child", str(all_model_configs().index(visited))]
            texts = ["a", self._sql.database.key_as_text("k", visited.model)]
            selects.append(SeatSelect(SEAT_SCOPE, numbers, texts, table))
        for table in walk.group_tables.values():
            # These rows say only when a scope's place in a ViaGroup scope expires.
            selects.append(SeatSelect(SEAT_SCOPE, [str(_NO_CHILD), "0"], [], table, ends="ends"))
        return selects

    def _select_roles_by_key(self, tables: list[MembershipTable], seats: str) -> list[str]:
        numbers = [str(table.number) for table in tables if table.has_role_key]
        if not numbers:
            return []
        sql = self._sql
        is_key = f"p.n IN ({', '.join(numbers)})"
        role_id = sql.database.text_as_key("p.role_value", Role, only_when=is_key)
        join = sql.database.lookup_join(sql.table(Role), "g", f"g.id = {role_id}")
        return [f"SELECT g.id, g.id FROM {seats} p {join}"]

    def _select_roles_by_name(
        self, seats: str, scope_tables: Mapping[ModelConfig, str]
    ) -> list[str]:
        sql = self._sql
        name = sql.database.exact_text("p.role_value")
        at_root = f"g.scope_id = '' AND g.name = {name} AND g.scope_type_id IS NULL"
        sources = [f"{seats} p {sql.database.lookup_join(sql.table(Role), 'g', at_root)}"]
        for visited, table in scope_tables.items():
            sources.append(f"{table} p {self._join_named(Role, visited, name)}")
        return [f"SELECT g.id, g.id FROM {source}" for source in sources]

    def _select_role_actions(self, seeds: list[str]) -> SeatSelect:
        sql = self._sql
        roles = define_roles_and_included(sql, seeds, ["named"])
        join = sql.database.lookup_join(sql.table(Role), "g", "g.id = p.named")
        numbers = ["g.id", "COALESCE(g.scope_type_id, 0)"]
        texts = ["g.name", "g.scope_id", actions_of_held_role(sql)]
        return SeatSelect(SEAT_ROLE, numbers, texts, f"{roles} p {join}")


# Taking the result apart


def seats_in(rows_by_meaning: Mapping[int, list[Row]]) -> list[Seats]:
    seats = []
    for _what, _ends, number, *_others, role_value, key, _unused in rows_by_meaning.get(SEAT, ()):
        table = membership_tables()[int(number)]
        config = table.scope_config
        scope = RowRef(config.base_model, key_from_text(config.model, key))
        seats.append(Seats(table, scope, role_value or ""))
    return sorted(seats, key=lambda entry: (entry.table.number, entry.role_value))


def scope_links_in(
    rows_by_meaning: Mapping[int, list[Row]],
) -> set[tuple[ModelConfig, str, ModelConfig, str]]:
    """Each step above the seats' scopes: a model and a key, then the parent's model and key."""
    configs = all_model_configs()
    links = set()
    for row in rows_by_meaning.get(SEAT_SCOPE, ()):
        _what, _ends, child, parent, *_others, child_key, parent_key, _unused = row
        if int(child) != _NO_CHILD:
            links.add((configs[int(child)], child_key, configs[int(parent)], parent_key))
    return links


def roles_in(rows_by_meaning: Mapping[int, list[Row]]) -> list[CandidateRole]:
    roles: dict[int, CandidateRole] = {}
    for row in rows_by_meaning.get(SEAT_ROLE, ()):
        _what, _ends, role_id, scope_type, *_others, name, scope_key, actions = row
        role = candidate_role(int(role_id), name, int(scope_type), scope_key, parse_names(actions))
        if role is not None:
            known = roles.get(role.id, role)
            roles[role.id] = role._replace(actions=role.actions | known.actions)
    return list(roles.values())


def candidate_role(
    role_id: int, name: str, scope_type: int | None, scope_key: str, actions: frozenset[str]
) -> CandidateRole | None:
    """None if the model of the role's scope is gone, which must never be taken for ROOT."""
    if not scope_type:
        return CandidateRole(role_id, name, None, actions)
    model = model_for_content_type(scope_type)
    if model is None:
        return None
    return CandidateRole(role_id, name, RowRef(model, key_from_text(model, scope_key)), actions)
