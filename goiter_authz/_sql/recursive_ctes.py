"""Walks through scopes and groups, as common tables that need no outer row."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any

from django.db.models import F, ForeignKey, Model, QuerySet

from goiter_authz._core.keys import Ref, key_kind
from goiter_authz._core.registry import Entry, derived, fields_along
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz._sql.builder import Sql, Values
from goiter_authz.models import Group, GroupMember
from goiter_authz.models._group import OWN_GROUP, GroupLink
from goiter_authz.models._references import key_column


@derived
def _compiled(model: type[Model], paths: tuple[str, ...], alias: str, *, is_edge: bool) -> Any:
    names = ["authz_to"] if is_edge else [f"authz_{n}" for n in range(len(paths))]
    ends = {name: F(f"{path}__pk") for name, path in zip(names, paths, strict=True)}
    found: Any = QuerySet(model).values(authz_from=F("pk"), **ends).order_by()
    found = found.filter(authz_to__isnull=False) if is_edge else found
    return found.query.get_compiler(alias).as_sql()


def edge(sql: Sql, model: type[Model], *paths: str) -> str:
    """The pairs (``authz_from``, ``authz_to``) that paths join, compiled once by the ORM."""
    each = (_compiled(model, (path,), sql.connection.alias, is_edge=True) for path in paths)
    return f"({' UNION ALL '.join(sql.embed(*one) for one in each)})"


def flat(sql: Sql, model: type[Model], paths: Sequence[str]) -> str:
    """Each row (``authz_from``) with the ends of its to-one paths (``authz_0`` and on)."""
    return f"({sql.embed(*_compiled(model, tuple(paths), sql.connection.alias, is_edge=False))})"


def is_constrained(model: type[Model], path: str) -> bool:
    """Does it lead by foreign keys that the database keeps true, to a number?"""
    fields = list(fields_along(model, path))
    is_kept = all(
        isinstance(field, ForeignKey) and field.db_constraint and field.model._meta.managed  # type: ignore[attr-defined]
        for field in fields
    )
    return is_kept and key_kind(fields[-1].related_model) == "int"


def host(sql: Sql, model: type[Model], key: str) -> tuple[str, str]:
    """A join to the row that has a key, and that row's own spelling of the key."""
    column = f"h.{sql.pk(model)}"
    return sql.join(sql.table(model), "h", f"{column} = {key}"), column


def end_of(sql: Sql, model: type[Model], paths: Sequence[str], end: type[Model]) -> tuple[str, str]:
    """Like ``host``, for where an edge ``e`` leads. A constrained number needs no second look."""
    if all(is_constrained(model, path) for path in paths):
        return "", "e.authz_to"
    return host(sql, end, "e.authz_to")


def rows_with(sql: Sql, model: type[Model], keys: Values, *columns: str) -> str:
    column = f"h.{sql.pk(model)}"
    return (
        f"SELECT {', '.join([*columns, column])} FROM {sql.table(model)} h "
        f"WHERE {sql.has_key(column, model, keys)}"
    )


def _of_previous(columns: Sequence[str]) -> str:
    return "".join(f"p.{column}, " for column in columns)


# Groups


def kin(sql: Sql, seeds: Sequence[str], *, up: bool, carried: Sequence[str] = ()) -> str:
    """The seeds' groups (``grp``) with their ancestors or descendants."""
    start, end = ("from_group_id", "to_group_id") if up else ("to_group_id", "from_group_id")
    name = sql.new_name()
    link = sql.join(sql.table(GroupLink), "l", f"l.{start} = p.grp")
    step = sql.step(f"{_of_previous(carried)}l.{end}", name, "grp", link)
    return sql.define([*carried, "grp"], [*seeds, step], name)


def groups_of_rows(sql: Sql, entry: Entry, at: str, carried: Sequence[str] = ()) -> str:
    """For each row ``k`` of a table, the groups that hold it and until when."""
    test = f"{sql.points_at('m', 'object', entry.root, 'p.k')} AND {sql.unexpired('m')}"
    test += sql.few("p.k")
    members = sql.join(sql.table(GroupMember), "m", test, _by_object(entry))
    seed = f"SELECT {_of_previous(carried)}p.k, m.expires_at, m.group_id FROM {at} p {members}"
    return kin(sql, [seed], up=True, carried=[*carried, "k", "ends"])


def _by_object(entry: Entry) -> str:
    return f"authz_member_by_{key_column('object', entry.root)}"


def memberships_of_rows(sql: Sql, entry: Entry, keys: Values) -> str:
    """A FROM clause for the current memberships ``m`` of rows with integer keys."""
    return (
        f"{sql.table(GroupMember)} m {sql.by(_by_object(entry))} "
        f"WHERE {sql.among('m.object_int', keys)} "
        f"AND m.object_type_id = {sql.type_id(entry.root)} AND {sql.unexpired('m')}"
    )


def is_user(sql: Sql, column: str, user: Values) -> str:
    return sql.among(column, sql.host_values(user_model(), user))


def user_groups(sql: Sql) -> str:
    """The pairs of user and ``auth.Group``, straight from the table that links them."""
    field = user_relation("groups")
    through = field.remote_field.through
    user, group = (
        sql.quote(through._meta.get_field(name).column)
        for name in (field.m2m_field_name(), field.m2m_reverse_field_name())
    )
    return f"(SELECT {user} AS authz_from, {group} AS authz_to FROM {sql.table(through)})"


def memberships_of_user(sql: Sql, user: Values) -> list[str]:
    """FROM clauses for the current memberships ``m`` of a user, the one value of the list."""
    table = sql.table(GroupMember)
    mine = f"{is_user(sql, 'm.user_id', user)} AND {sql.unexpired('m')}"
    found = [f"{table} m {sql.by('authz_member_by_user')} WHERE {mine}"]
    if user_relation("groups"):
        test = f"m.auth_group_id = e.authz_to AND {sql.unexpired('m')}"
        members = sql.join(table, "m", test, "authz_member_by_auth_group", "id")
        found.append(f"{user_groups(sql)} e {members} WHERE {is_user(sql, 'e.authz_from', user)}")
    return found


def members_of(sql: Sql, groups: str, test: str = "1 = 1") -> str:
    """A FROM clause: the current memberships ``m`` of the groups ``p``."""
    test = f"m.group_id = p.grp AND {sql.unexpired('m')} AND {test}{sql.few('p.grp')}"
    return f"{groups} p {sql.join(sql.table(GroupMember), 'm', test, key='id')}"


def rows_in(sql: Sql, entry: Entry, groups: str) -> tuple[str, str]:
    """A FROM clause for the rows of a model that the groups hold, and their key column."""
    join, key = host(sql, entry.model, sql.stored_key("m", "object", entry.root))
    return f"{members_of(sql, groups, f'm.object_type_id = {sql.type_id(entry.root)}')} {join}", key


def _is_own_group(sql: Sql, entry: Entry) -> str:
    return f"g.scope_type_id = {sql.type_id(entry.root)} AND g.name = {sql.value(OWN_GROUP)}"


def scoped_to(
    sql: Sql, entry: Entry, at: str, table: type[Model] = Group, prefix: str = "scope"
) -> str:
    test = (
        f"g.{prefix}_id = {sql.as_text('p.k', entry.root)} "
        f"AND g.{prefix}_type_id = {sql.type_id(entry.root)}{sql.few('p.k')}"
    )
    return f"SELECT g.id FROM {at} p {sql.join(sql.table(table), 'g', test, key='id')}"


# Scopes


def _nesting(entry: Entry) -> list[str]:
    return [way.path for way in entry.ways if way.path and way.entry is entry]


def climb(
    sql: Sql,
    start: Entry,
    seed: str,
    columns: Sequence[str] = (),
    *,
    carry: Callable[[Entry, Entry], str] | None = None,
    toward: type[Model] | None = None,
) -> tuple[dict[Entry, str], dict[Entry, str]]:
    """Walk from the seed's rows up through their scopes, all of them or ``toward`` one model.

    Gives a table (``columns``, ``k``) for each model met, and the group tables used on the way.
    A step keeps the other columns, unless ``carry`` gives others for a step between two models.
    """
    feeds: dict[Entry, list[str]] = defaultdict(list, {start: [seed]})
    tables: dict[Entry, str] = {}
    groups: dict[Entry, str] = {}
    kept = carry or (lambda *ends: _of_previous(columns))
    for entry in start.upward:
        if entry not in feeds:
            continue
        name = tables[entry] = sql.new_name()

        def step(target: Entry, *paths: str, entry: Entry = entry) -> str:
            join, key = end_of(sql, entry.model, paths, target.model)
            joins = f"{sql.join(edge(sql, entry.model, *paths), 'e', 'e.authz_from = p.k')} {join}"
            # The table that a nesting step feeds drops duplicates by itself.
            columns = f"{'DISTINCT ' * (target is not entry)}{kept(entry, target)}{key}"
            return sql.step(columns, tables[entry], "k", joins)

        if paths := _nesting(entry):
            feeds[entry].append(step(entry, *paths))
        sql.define([*columns, "k"], feeds[entry], name)
        for way in entry.ways:
            target = way.entry
            if target is entry or toward not in (None, target.root, *target.holders):
                continue
            if way.path:
                feeds[target].append(step(target, way.path))
                continue
            if entry not in groups:
                groups[entry] = groups_of_rows(sql, entry, name, columns)
            own = _is_own_group(sql, target)
            join, key = host(sql, target.model, sql.as_key("g.scope_id", target.root, own))
            test = f"g.id = p.grp AND {own}{sql.few('p.grp')}"
            feeds[target].append(
                f"SELECT DISTINCT {kept(entry, target)}{key} FROM {groups[entry]} p "
                f"{sql.join(sql.table(Group), 'g', test)} {join}"
            )
    return tables, groups


def descend(sql: Sql, start: Entry, scopes: Collection[Ref]) -> str | None:
    """A table of the rows ``k`` that are, or lie in, one of the scopes; None if none can."""
    tables: dict[Entry, str] = {}
    for entry in reversed(start.upward):
        keys = [ref.key for ref in scopes if ref.model is entry.root]
        selects = [rows_with(sql, entry.model, keys)] if keys else []
        for way in entry.ways:
            if way.entry not in tables:
                continue
            if way.path:
                selects.append(_step_down(sql, entry, tables[way.entry], way.path))
            else:
                scoped = scoped_to(sql, way.entry, tables[way.entry])
                own = kin(sql, [f"{scoped} WHERE {_is_own_group(sql, way.entry)}"], up=False)
                source, key = rows_in(sql, entry, own)
                selects.append(f"SELECT {key} FROM {source}")
        if selects:
            name = sql.new_name()
            if paths := _nesting(entry):
                selects.append(_step_down(sql, entry, name, *paths))
            tables[entry] = sql.define("k", selects, name)
    return tables.get(start)


def _step_down(sql: Sql, entry: Entry, above: str, *paths: str) -> str:
    below = sql.join(edge(sql, entry.model, *paths), "e", "e.authz_to = p.k", key="authz_from")
    return sql.step("e.authz_from", above, "k", below)
