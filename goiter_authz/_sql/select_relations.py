"""One statement for all that a check must know besides the rules."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import datetime
from typing import Any, TypeAlias

from goiter_authz._core.keys import Key, key_from_text, key_kind
from goiter_authz._core.registry import ModelConfig, OwnerRelation, registry_cache
from goiter_authz._core.rule import Principal
from goiter_authz._core.user_model import user_relation
from goiter_authz._sql import recursive_ctes as walks
from goiter_authz._sql.builder import Placeholder, SqlBuilder

Node: TypeAlias = tuple[ModelConfig, Key]

# A row of the result is (what, until when, whose key, the key that it leads to...).
_FOUND, _GROUP, _EXPIRY, _USER_GROUP, _AUTH_GROUP, _FIRST_LINK = range(6)
_MAX_CHAINS = 12

_Link: TypeAlias = tuple[ModelConfig, Any]  # a step up to another Entry, or to an Owner


class RelationGraph:
    __slots__ = ("above", "closures", "first_expiry", "found", "groups", "owners", "user_groups")

    def __init__(self) -> None:
        self.found: list[Key] = []
        self.above: dict[Node, tuple[Node, ...]] = {}
        self.groups: dict[Key, set[int]] = defaultdict(set)
        self.owners: dict[Key, tuple[tuple[OwnerRelation, Key], ...]] = {}
        self.user_groups: set[Principal] = set()
        self.first_expiry: datetime | None = None
        self.closures: dict[tuple[Node, ...], Any] = {}  # rows with the same parents share one

    def add(self, source: ModelConfig, end: Any, pairs: Iterable[tuple[Key, Key | None]]) -> None:
        is_owner = type(end) is OwnerRelation
        links: dict[Any, Any] = self.owners if is_owner else self.above
        for a, b in pairs:
            if b is not None:
                at = a if is_owner else (source, a)
                links[at] = links[at] + ((end, b),) if at in links else ((end, b),)


@registry_cache
def _links(config: ModelConfig) -> list[_Link]:
    """What the numbers from ``_FIRST_LINK`` on stand for."""
    steps = [(each, way.config) for each in config.scope_chain for way in each.parent_relations]
    return [*dict.fromkeys(steps), *((config, owner) for owner in config.owners)]


@registry_cache
def _chains(config: ModelConfig | None) -> list[tuple[str, int, _Link]] | None:
    """Where plain keys lead to every scope, no walk is needed, and one row can hold them all.

    Gives each path with the column of the row that it steps from, and the link that it is.
    """
    if config is None:
        return []
    found, reached = list[tuple[str, int, _Link]](), [(config, "")]
    for column, (here, prefix) in enumerate(reached):
        for way in here.parent_relations:
            if (
                not way.path
                or len(found) > _MAX_CHAINS
                or not walks.is_constrained(here.model, way.path)
            ):
                return None  # a model that nests ends up here too
            found.append((prefix + way.path, column, (here, way.config)))
            reached.append((way.config, f"{prefix}{way.path}__"))
    found += [
        (o.path, 0, (config, o))
        for o in config.owners
        if walks.is_constrained(config.model, o.path)
    ]
    return (
        found
        if config.has_int_key and all(key_kind(o.model) == "int" for o in config.owners)
        else None
    )


def select_relations(
    sql: SqlBuilder, config: ModelConfig | None, keys: Collection[Key], user: Key | None
) -> RelationGraph:
    """The scopes, groups and owners of some rows, and the groups of a user."""
    graph, config = RelationGraph(), config if keys else None
    if config is None and user is None:
        return graph
    found: dict[int, list[Any]] = defaultdict(list)
    for row in sql.fetch_built(
        _statement, config, len(keys) > 1, user is not None, keys=keys, user=[user]
    ):
        found[row[0]].append(row)
        if row[1] and (moment := sql.moment(row[1])):
            graph.first_expiry = min(moment, graph.first_expiry or moment)
    for what, kind in (_USER_GROUP, "group"), (_AUTH_GROUP, "auth_group"):
        graph.user_groups.update([Principal(kind, int(row[3])) for row in found[what]])
    if config is None:
        return graph
    for row in found[_GROUP]:
        graph.groups[key_from_text(config.model, row[2])].add(int(row[3]))
    for what, (source, end) in enumerate(_links(config), _FIRST_LINK):
        if what in found:
            pairs = [
                (key_from_text(source.model, r[2]), key_from_text(end.model, r[3]))
                for r in found[what]
            ]
            graph.add(source, end, pairs)
    if (chains := _chains(config)) is None:
        graph.found = [key_from_text(config.model, row[3]) for row in found[_FOUND]]
    elif columns := list(zip(*found[_FOUND], strict=True))[2:]:
        graph.found = list(columns[0])
        for (_path, start, (source, end)), ends in zip(chains, columns[1:], strict=False):
            graph.add(source, end, dict(zip(columns[start], ends, strict=True)).items())
    return graph


def _statement(sql: SqlBuilder, config: ModelConfig | None, many: bool, has_user: bool) -> str:
    keys, user, chains = (
        Placeholder.named("keys", many=many, numbers=bool(config and config.has_int_key)),
        Placeholder.named("user", many=False),
        _chains(config),
    )

    def key(column: str, model: Any = None) -> str:
        """Where all keys are numbers, none needs to travel as text."""
        if chains is not None:
            return sql.big(column)
        return sql.as_text(column, model) if model else sql.wide(column)

    def select(what: object, *columns: str, ends: str = sql.null("timestamptz")) -> str:
        blanks = [sql.null("bigint")] * (max(len(chains or ()), 1) + 1 - len(columns))
        return f"SELECT {what}, {', '.join([ends, *columns, *blanks])} FROM"

    def seed(what: int, whose: str, source: str) -> str:
        return f"SELECT {what}, {key(whose)}, m.expires_at, m.group_id FROM {source}"

    selects, seeds = [], []
    if config and chains is None:
        selects += _walk(sql, config, keys, key, select)
    elif config and chains is not None:
        columns = ["e.authz_from", *(f"e.authz_{n}" for n in range(len(chains)))]
        rows = walks.flat(sql, config.model, [path for path, _, _ in chains])
        test = sql.among(columns[0], keys) + sql.few(columns[0]) * many
        selects.append(f"{select(_FOUND, *columns)} {rows} e WHERE {test}")
        seeds.append(seed(_GROUP, "m.object_int", walks.memberships_of_rows(sql, config, keys)))
    for what, (source, owner) in enumerate(_links(config) if config else (), _FIRST_LINK):
        if isinstance(owner, OwnerRelation) and all(
            link[1] is not owner for _, _, link in chains or ()
        ):
            join, end = walks.end_of(sql, source.model, [owner.path], owner.model)
            test = sql.among("e.authz_from", sql.host_values(source.model, keys))
            head = select(what, key("e.authz_from", source.model), key(end, owner.model))
            selects.append(
                f"{head} {walks.edge(sql, source.model, owner.path)} e {join} WHERE {test}"
            )
    if has_user:
        seeds += [seed(_USER_GROUP, "0", each) for each in walks.memberships_of_user(sql, user)]
    if has_user and user_relation("groups"):
        head, test = (
            select(_AUTH_GROUP, key("0"), key("e.authz_to")),
            walks.is_user(sql, "e.authz_from", user),
        )
        selects.append(f"{head} {walks.user_groups(sql)} e WHERE {test}")
    if seeds:
        groups = walks.kin(sql, seeds, up=True, carried=["what", "a", "ends"])
        selects.append(f"{select('what', 'a', key('grp'), ends='ends')} {groups}")
    return sql.select(*selects)


def _walk(
    sql: SqlBuilder, config: ModelConfig, keys: Placeholder, key: Any, select: Any
) -> list[str]:
    number = {link: n for n, link in enumerate(_links(config), _FIRST_LINK)}
    tables, groups = walks.climb(
        sql,
        config,
        walks.rows_with(sql, config.model, keys, str(_FOUND), key("0")),
        ["what", "a"],
        carry=lambda each, end: f"{number[each, end]}, {key('p.k', each.model)}, ",
    )
    if config not in groups:
        groups[config] = walks.groups_of_rows(sql, config, tables[config])
    selects = [f"{select('what', 'a', key('k', each.model))} {t}" for each, t in tables.items()]
    for each, table in groups.items():
        what = _GROUP if each is config else _EXPIRY
        selects.append(f"{select(what, key('k', each.model), key('grp'), ends='ends')} {table}")
    return selects
