"""Walks through scopes and groups, as common tables that need no outer row."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any

from django.db.models import F, Model, QuerySet

from goiter_authz._policy.keys import Ref, key_kind
from goiter_authz._policy.registry import Entry, derived, fields_along
from goiter_authz._policy.users import user_model, user_relation
from goiter_authz._sql.builder import Sql, Values
from goiter_authz._tables import OWN_GROUP, Group, GroupLink, GroupMember
from goiter_authz._tables.refs import key_column


@derived
def _compiled_edge(model: type[Model], path: str, alias: str) -> Any:
    pairs: Any = QuerySet(model).values(authz_from=F("pk"), authz_to=F(f"{path}__pk"))
    query = pairs.filter(authz_to__isnull=False).order_by().query
    return query.get_compiler(alias).as_sql()


def edge(sql: Sql, model: type[Model], *paths: str) -> str:
    """The pairs (``authz_from``, ``authz_to``) that paths join, compiled once by the ORM."""
    alias = sql.connection.alias
    return f"({' UNION ALL '.join(sql.embed(*_compiled_edge(model, p, alias)) for p in paths)})"


def host(sql: Sql, model: type[Model], key: str) -> tuple[str, str]:
    """A join to the row that has a key, and that row's own spelling of the key."""
    column = f"h.{sql.pk(model)}"
    return f"{sql.then} {sql.table(model)} h ON {column} = {key}", column


def end_of(sql: Sql, model: type[Model], paths: Sequence[str], end: type[Model]) -> tuple[str, str]:
    """Like ``host``, for where an edge ``e`` leads. A constrained number needs no second look."""
    fields = (field for path in paths for field in fields_along(model, path))
    if key_kind(end) == "int" and all(getattr(field, "db_constraint", False) for field in fields):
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
    step = (
        f"SELECT {_of_previous(carried)}l.{end} FROM {name} p "
        f"{sql.then} {sql.table(GroupLink)} l ON l.{start} = p.grp"
    )
    return sql.define([*carried, "grp"], [*seeds, step], name)


def groups_of_rows(sql: Sql, entry: Entry, at: str, carried: Sequence[str] = ()) -> str:
    """For each row ``k`` of a table, the groups that hold it and until when."""
    seed = (
        f"SELECT {_of_previous(carried)}p.k, m.expires_at, m.group_id FROM {at} p "
        f"{sql.then} {sql.table(GroupMember)} m "
        f"{sql.by('authz_member_by_' + key_column('object', entry.root))} "
        f"ON {sql.points_at('m', 'object', entry.root, 'p.k')} WHERE {sql.unexpired('m', 'p.k')}"
    )
    return kin(sql, [seed], up=True, carried=[*carried, "k", "ends"])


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


def groups_of_user(sql: Sql, user: Values) -> str:
    """The groups that a user, the one value of the list, is in, and until when."""
    select, members = "SELECT m.expires_at, m.group_id FROM", f"{sql.table(GroupMember)} m"
    seeds = [
        f"{select} {members} {sql.by('authz_member_by_user')} "
        f"WHERE {is_user(sql, 'm.user_id', user)} AND {sql.unexpired('m')}"
    ]
    if user_relation("groups"):
        seeds.append(
            f"{select} {user_groups(sql)} e {sql.then} {members} "
            f"{sql.by('authz_member_by_auth_group')} ON m.auth_group_id = e.authz_to "
            f"WHERE {is_user(sql, 'e.authz_from', user)} AND {sql.unexpired('m', 'e.authz_to')}"
        )
    return kin(sql, seeds, up=True, carried=["ends"])


def members_of(sql: Sql, groups: str) -> str:
    """A FROM clause: the current memberships ``m`` of the groups ``p``."""
    return (
        f"{groups} p {sql.then} {sql.table(GroupMember)} m "
        f"ON m.group_id = p.grp AND {sql.unexpired('m', 'p.grp')}"
    )


def rows_in(sql: Sql, entry: Entry, groups: str) -> tuple[str, str]:
    """A FROM clause for the rows of a model that the groups hold, and their key column."""
    join, key = host(sql, entry.model, sql.stored_key("m", "object", entry.root))
    typed = f"m.object_type_id = {sql.type_id(entry.root)}"
    return f"{members_of(sql, groups)} AND {typed} {join}", key


def _is_own_group(sql: Sql, entry: Entry) -> str:
    return f"g.scope_type_id = {sql.type_id(entry.root)} AND g.name = {sql.value(OWN_GROUP)}"


def scoped_to(
    sql: Sql, entry: Entry, at: str, table: type[Model] = Group, prefix: str = "scope"
) -> str:
    return (
        f"SELECT g.id FROM {at} p {sql.then} {sql.table(table)} g "
        f"ON g.{prefix}_id = {sql.as_text('p.k', entry.root)} "
        f"AND g.{prefix}_type_id = {sql.type_id(entry.root)}"
    )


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
            return (
                f"SELECT DISTINCT {kept(entry, target)}{key} FROM {tables[entry]} p "
                f"{sql.then} {edge(sql, entry.model, *paths)} e ON e.authz_from = p.k {join}"
            )

        if paths := _nesting(entry):
            feeds[entry].append(step(entry, *paths).replace("DISTINCT ", "", 1))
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
            feeds[target].append(
                f"SELECT DISTINCT {kept(entry, target)}{key} FROM {groups[entry]} p "
                f"{sql.then} {sql.table(Group)} g ON g.id = p.grp AND {own} {join}"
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
                own = kin(sql, [f"{scoped} AND {_is_own_group(sql, way.entry)}"], up=False)
                source, key = rows_in(sql, entry, own)
                selects.append(f"SELECT {key} FROM {source}")
        if selects:
            name = sql.new_name()
            if paths := _nesting(entry):
                selects.append(_step_down(sql, entry, name, *paths))
            tables[entry] = sql.define("k", selects, name)
    return tables.get(start)


def _step_down(sql: Sql, entry: Entry, above: str, *paths: str) -> str:
    return (
        f"SELECT e.authz_from FROM {above} p "
        f"{sql.then} {edge(sql, entry.model, *paths)} e ON e.authz_to = p.k"
    )
