"""Reads, in one statement, all that a check must know besides the rules.

The SQL, and the layout of the rows that are taken apart here, are in ``relation_statement``.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, TypeAlias

from goiter_authz._core.keys import Key, key_from_text
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.owners import OwnerRelation
from goiter_authz._core.rule import Principal
from goiter_authz._core.seats import CandidateRole, Seats
from goiter_authz._sql.builder import Row, SqlBuilder
from goiter_authz._sql.relation_statement import (
    AUTH_GROUP_OF_USER,
    CHILD_OF_ROW,
    GROUP_OF_ROW,
    GROUP_OF_USER,
    ROW_EXISTS,
    JoinedPath,
    Link,
    build_relation_statement,
    joined_paths,
    numbered_links,
)
from goiter_authz._sql.seats_of_user import SEAT, roles_in, scope_links_in, seats_in

Node: TypeAlias = tuple[ModelConfig, Key]
"""One row, as a member of one model."""

# Positions in a row of the result.
_WHAT = 0
_ENDS = 1
_FROM_KEY = 2
_TO_KEY = 3


class RelationGraph:
    """The scopes, groups and owners of some rows of one model, and the groups of one user."""

    __slots__ = (
        "child_models",
        "closures",
        "existing_keys",
        "first_expiry",
        "groups",
        "owners",
        "parents",
        "seat_roles",
        "seat_scopes",
        "seats",
        "user_groups",
    )

    def __init__(self) -> None:
        # Those of the keys asked about whose rows exist.
        self.existing_keys: list[Key] = []
        # The multi-table children that a row also is.
        self.child_models: dict[Key, list[ModelConfig]] = {}
        # The direct parents of each row, and of each scope above it.
        self.parents: dict[Node, tuple[Node, ...]] = {}
        # The groups that hold each row, with their ancestors.
        self.groups: dict[Key, set[int]] = defaultdict(set)
        self.owners: dict[Key, tuple[tuple[OwnerRelation, Key], ...]] = {}
        # The user's groups with their ancestors, and the user's auth.Group rows.
        self.user_groups: set[Principal] = set()
        # The user's seats, the roles that they may mean, and what lies above those with a role.
        self.seats: Sequence[Seats] = ()
        self.seat_roles: Sequence[CandidateRole] = ()
        self.seat_scopes: RelationGraph | None = None
        # When the first of the memberships that all this rests on expires.
        self.first_expiry: datetime | None = None
        # For the engine to remember all that lies above some parents. Sibling rows share it.
        self.closures: dict[tuple[Node, ...], Any] = {}

    def add_edges(self, link: Link, pairs: Iterable[tuple[Key, Key | None]]) -> None:
        """Record pairs of a row's key and its parent's or owner's. None is a null foreign key."""
        source, end = link
        for key, end_key in pairs:
            if end_key is None:
                continue
            if isinstance(end, OwnerRelation):
                self.owners[key] = (*self.owners.get(key, ()), (end, end_key))
            else:
                node = (source, key)
                self.parents[node] = (*self.parents.get(node, ()), (end, end_key))


def select_relations(
    sql: SqlBuilder, config: ModelConfig | None, keys: Collection[Key], user: Key | None
) -> RelationGraph:
    """Read the relations of the rows with these keys, of a user, or of both."""
    graph = RelationGraph()
    if not keys:
        config = None
    if config is None and user is None:
        return graph

    has_many_keys = len(keys) > 1
    has_user = user is not None
    result = sql.fetch_cached(
        build_relation_statement, (config, has_many_keys, has_user), {"keys": keys, "user": [user]}
    )
    rows_by_meaning: dict[int, list[Row]] = defaultdict(list)
    for row in result:
        rows_by_meaning[row[_WHAT]].append(row)

    graph.first_expiry = _first_expiry(sql, result)
    for row in rows_by_meaning[GROUP_OF_USER]:
        graph.user_groups.add(Principal("group", int(row[_TO_KEY])))
    for row in rows_by_meaning[AUTH_GROUP_OF_USER]:
        graph.user_groups.add(Principal("auth_group", int(row[_TO_KEY])))
    if SEAT in rows_by_meaning:
        _read_seats(graph, rows_by_meaning)
    if config is not None:
        _read_row_relations(graph, config, rows_by_meaning)
    return graph


def _read_seats(graph: RelationGraph, rows_by_meaning: Mapping[int, list[Row]]) -> None:
    graph.seats = seats_in(rows_by_meaning)
    graph.seat_roles = roles_in(rows_by_meaning)
    graph.seat_scopes = RelationGraph()
    for child, child_key, parent, parent_key in scope_links_in(rows_by_meaning):
        keys = (key_from_text(child.model, child_key), key_from_text(parent.model, parent_key))
        graph.seat_scopes.add_edges(Link(child, parent), [keys])


def _first_expiry(sql: SqlBuilder, result: Iterable[Row]) -> datetime | None:
    expiries = [sql.to_datetime(row[_ENDS]) for row in result if row[_ENDS]]
    return min(filter(None, expiries), default=None)


def _read_row_relations(
    graph: RelationGraph, config: ModelConfig, rows_by_meaning: Mapping[int, list[Row]]
) -> None:
    for row in rows_by_meaning.get(GROUP_OF_ROW, ()):
        key = key_from_text(config.model, row[_FROM_KEY])
        graph.groups[key].add(int(row[_TO_KEY]))

    for row in rows_by_meaning.get(CHILD_OF_ROW, ()):
        key = key_from_text(config.model, row[_FROM_KEY])
        graph.child_models.setdefault(key, []).append(config.child_models[int(row[_TO_KEY])])

    for what, link in numbered_links(config).items():
        if what in rows_by_meaning:
            _read_link(graph, link, rows_by_meaning[what])

    existing = rows_by_meaning.get(ROW_EXISTS)
    if not existing:
        return
    paths = joined_paths(config)
    if paths is None:
        graph.existing_keys = [key_from_text(config.model, row[_TO_KEY]) for row in existing]
    else:
        _read_joined_rows(graph, paths, existing)


def _read_link(graph: RelationGraph, link: Link, rows: Iterable[Row]) -> None:
    source_model = link.source.model
    end_model = link.end.model
    pairs = [
        (key_from_text(source_model, row[_FROM_KEY]), key_from_text(end_model, row[_TO_KEY]))
        for row in rows
    ]
    graph.add_edges(link, pairs)


def _read_joined_rows(graph: RelationGraph, paths: list[JoinedPath], rows: list[Row]) -> None:
    """Read rows that hold a key and then the end of each path, a whole column at a time."""
    key_columns = list(zip(*rows, strict=True))[_FROM_KEY:]
    graph.existing_keys = list(key_columns[0])
    for end_column, joined in enumerate(paths, start=1):
        # Rows that share a scope repeat all that is above it. The dict keeps each pair once.
        pairs = dict(zip(key_columns[joined.source_column], key_columns[end_column], strict=True))
        graph.add_edges(joined.link, pairs.items())
