"""One statement for all that a check must know besides the rules."""

from collections import defaultdict
from collections.abc import Collection
from datetime import datetime
from typing import Any, TypeAlias

from goiter_authz._policy.keys import Key, from_text, key_kind
from goiter_authz._policy.registry import Entry, Owner, derived
from goiter_authz._policy.rule import Principal
from goiter_authz._policy.users import user_relation
from goiter_authz._sql import walks
from goiter_authz._sql.builder import Slot, Sql

Node: TypeAlias = tuple[Entry, Key]

# A row of the result is (what, whose key, the key it leads to, until when).
_FOUND, _GROUP, _EXPIRY, _USER_GROUP, _AUTH_GROUP, _FIRST_LINK = range(6)


class Graph:
    __slots__ = ("above", "closures", "first_expiry", "found", "groups", "owners", "user_groups")

    def __init__(self) -> None:
        self.found: list[Key] = []
        self.above: dict[Node, tuple[Node, ...]] = {}
        self.groups: dict[Key, set[int]] = defaultdict(set)
        self.owners: dict[Key, tuple[tuple[Owner, Key], ...]] = {}
        self.user_groups: set[Principal] = set()
        self.first_expiry: datetime | None = None
        self.closures: dict[tuple[Node, ...], Any] = {}  # rows with the same parents share one


@derived
def _links(entry: Entry) -> list[tuple[Entry, Entry | Owner]]:
    """What the numbers from ``_FIRST_LINK`` on stand for: steps up, and owners."""
    steps = [(each, way.entry) for each in entry.upward for way in each.ways]
    return [*dict.fromkeys(steps), *((entry, owner) for owner in entry.owners)]


@derived
def _are_numbers(entry: Entry | None) -> bool:
    """If all keys are, none needs to travel as text."""
    ends: list[Any] = [*entry.upward, *entry.owners] if entry else []
    return all(key_kind(each.model) == "int" for each in ends)


def read(sql: Sql, entry: Entry | None, keys: Collection[Key], user: Key | None) -> Graph:
    """The scopes, groups and owners of some rows, and the groups of a user."""
    graph, entry = Graph(), entry if keys else None
    if entry is None and user is None:
        return graph
    found = sql.fetch_built(
        _statement, entry, len(keys) > 1, user is not None, keys=keys, user=[user]
    )
    links: list[Any] = _links(entry) if entry else []
    as_text, above, owners = not _are_numbers(entry), graph.above, graph.owners
    for what, a, b, ends in found:
        if what >= _FIRST_LINK:
            source, end = links[what - _FIRST_LINK]
            if as_text:
                a, b = from_text(source.model, a), from_text(end.model, b)
            if type(end) is Owner:
                owners[a] = (*owners.get(a, ()), (end, b))
            else:
                above[source, a] = (*above.get((source, a), ()), (end, b))
        elif what == _FOUND:
            graph.found.append(from_text(entry.model, b) if entry and as_text else b)
        else:
            if what == _GROUP:
                graph.groups[from_text(entry.model, a) if entry and as_text else a].add(int(b))
            elif what != _EXPIRY:
                kind = "group" if what == _USER_GROUP else "auth_group"
                graph.user_groups.add(Principal(kind, int(b)))
            if ends and (moment := sql.moment(ends)):
                graph.first_expiry = min(moment, graph.first_expiry or moment)
    return graph


def _statement(sql: Sql, entry: Entry | None, many: bool, has_user: bool) -> str:
    never, as_text = sql.null("timestamptz"), not _are_numbers(entry)

    def key(column: str, model: Any = None) -> str:
        if not as_text:
            return sql.big(column)
        return sql.as_text(column, model) if model else sql.wide(column)

    selects = []
    if entry:
        number = {link: _FIRST_LINK + n for n, link in enumerate(_links(entry))}
        seed = walks.rows_with(
            sql, entry.model, Slot.named("keys", many=many), str(_FOUND), key("0")
        )
        tables, groups = walks.climb(
            sql,
            entry,
            seed,
            ["what", "a"],
            carry=lambda each, end: f"{number[each, end]}, {key('p.k', each.model)}, ",
        )
        if entry not in groups:
            groups[entry] = walks.groups_of_rows(sql, entry, tables[entry])
        selects += [
            f"SELECT what, a, {key('k', e.model)}, {never} FROM {t}" for e, t in tables.items()
        ]
        selects += [
            f"SELECT {_GROUP if each is entry else _EXPIRY}, {key('k', each.model)}, {key('grp')}, "
            f"ends FROM {table}"
            for each, table in groups.items()
        ]
        for n, owner in enumerate(
            entry.owners, _FIRST_LINK + len(_links(entry)) - len(entry.owners)
        ):
            join, end = walks.end_of(sql, entry.model, [owner.path], owner.model)
            test = sql.among(
                "e.authz_from", sql.host_values(entry.model, Slot.named("keys", many=many))
            )
            selects.append(
                f"SELECT {n}, {key('e.authz_from', entry.model)}, {key(end, owner.model)}, {never} "
                f"FROM {walks.edge(sql, entry.model, owner.path)} e {join} WHERE {test}"
            )
    if has_user:
        user = Slot.named("user", many=False)
        table = walks.groups_of_user(sql, user)
        selects.append(f"SELECT {_USER_GROUP}, {key('0')}, {key('grp')}, ends FROM {table}")
        if user_relation("groups"):
            selects.append(
                f"SELECT {_AUTH_GROUP}, {key('0')}, {key('e.authz_to')}, {never} FROM "
                f"{walks.user_groups(sql)} e WHERE {walks.is_user(sql, 'e.authz_from', user)}"
            )
    return sql.select(*selects)
