"""One statement for all that a check must know besides the rules."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import datetime
from typing import TypeAlias

from goiter_authz._policy.keys import Key, from_text
from goiter_authz._policy.registry import Entry, Owner
from goiter_authz._policy.rule import Principal
from goiter_authz._sql import walks
from goiter_authz._sql.builder import Sql

Node: TypeAlias = tuple[Entry, Key]

_STEP, _GROUP, _OWNER, _USER_GROUP, _AUTH_GROUP = range(5)
_START = -1


@dataclass
class Graph:
    found: set[Key] = field(default_factory=set)
    above: dict[Node, list[Node]] = field(default_factory=lambda: defaultdict(list))
    groups: dict[Key, set[int]] = field(default_factory=lambda: defaultdict(set))
    owners: dict[Key, list[tuple[Owner, Principal]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    user_groups: set[Principal] = field(default_factory=set)
    first_expiry: datetime | None = None


def read(sql: Sql, entry: Entry | None, keys: Collection[Key], user: Key | None) -> Graph:
    """The scopes, groups and owners of some rows, and the groups of a user."""
    selects = _about_rows(sql, entry, keys) if entry and keys else []
    if user is not None:
        selects += _about_user(sql, user)
    graph = Graph()
    for kind, i, a, j, b, ends in sql.fetch(sql.select(*selects)) if selects else ():
        if moment := sql.moment(ends):
            graph.first_expiry = min(moment, graph.first_expiry or moment)
        if kind in (_USER_GROUP, _AUTH_GROUP):
            name = "group" if kind == _USER_GROUP else "auth_group"
            graph.user_groups.add(Principal(name, int(b)))
            continue
        assert entry
        if i == _START:
            graph.found.add(from_text(entry.model, b))
            continue
        source = entry.upward[i]
        key = from_text(source.model, a)
        if kind == _STEP:
            target = entry.upward[j]
            graph.above[source, key].append((target, from_text(target.model, b)))
        elif kind == _OWNER:
            owner = entry.owners[j]
            graph.owners[key].append((owner, Principal(owner.kind, from_text(owner.model, b))))
        elif source is entry:
            graph.groups[key].add(int(b))
    return graph


def _about_rows(sql: Sql, entry: Entry, keys: Collection[Key]) -> list[str]:
    place = entry.upward.index
    never = sql.null("timestamptz")
    tables, groups = walks.climb(
        sql,
        entry,
        walks.rows_with(sql, entry.model, keys, str(_START), sql.wide("''")),
        ["i", "a"],
        carry=lambda each: f"{place(each)}, {sql.as_text('p.k', each.model)}, ",
    )
    if entry not in groups:
        groups[entry] = walks.groups_of_rows(sql, entry, tables[entry])
    selects = [
        f"SELECT {_STEP}, i, a, {place(each)}, {sql.as_text('k', each.model)}, {never} FROM {table}"
        for each, table in tables.items()
    ]
    selects += [
        f"SELECT {_GROUP}, {place(each)}, {sql.as_text('k', each.model)}, 0, "
        f"{sql.wide('grp')}, ends FROM {table}"
        for each, table in groups.items()
    ]
    for number, owner in enumerate(entry.owners):
        join, key = walks.host(sql, owner.model, "e.authz_to")
        selects.append(
            f"SELECT {_OWNER}, 0, {sql.as_text('p.k', entry.model)}, {number}, "
            f"{sql.as_text(key, owner.model)}, {never} FROM {tables[entry]} p {sql.then} "
            f"{walks.edge(sql, entry.model, owner.path)} e ON e.authz_from = p.k {join} "
            f"WHERE p.i = {_START}"
        )
    return selects


def _about_user(sql: Sql, user: Key) -> list[str]:
    blank = sql.wide("''")
    groups = walks.groups_of_user(sql, user)
    selects = [f"SELECT {_USER_GROUP}, 0, {blank}, 0, {sql.wide('grp')}, ends FROM {groups}"]
    if auth_groups := walks.auth_groups_of(sql, user):
        selects.append(
            f"SELECT {_AUTH_GROUP}, 0, {blank}, 0, {sql.wide('authz_to')}, "
            f"{sql.null('timestamptz')} FROM ({auth_groups}) a"
        )
    return selects
