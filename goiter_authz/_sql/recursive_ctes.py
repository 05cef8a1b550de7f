"""Walks through scopes and groups, as common tables that need no outer row."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any

from django.db.models import F, ForeignKey, Model, QuerySet

from goiter_authz._core.keys import RowRef, key_kind
from goiter_authz._core.registry import ModelConfig, fields_along, registry_cache
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz._sql.builder import SqlBuilder, Values
from goiter_authz.models import Group, GroupMember
from goiter_authz.models._group import OWN_GROUP, GroupLink
from goiter_authz.models._references import key_column


@registry_cache
def _compiled(model: type[Model], paths: tuple[str, ...], alias: str, *, is_edge: bool) -> Any:
    names = ["authz_to"] if is_edge else [f"authz_{n}" for n in range(len(paths))]
    ends = {name: F(f"{path}__pk") for name, path in zip(names, paths, strict=True)}
    found: Any = QuerySet(model).values(authz_from=F("pk"), **ends).order_by()
    found = found.filter(authz_to__isnull=False) if is_edge else found
    return found.query.get_compiler(alias).as_sql()


def edge(sql: SqlBuilder, model: type[Model], *paths: str) -> str:
    """The pairs (``authz_from``, ``authz_to``) that paths join, compiled once by the ORM."""
    each = (_compiled(model, (path,), sql.connection.alias, is_edge=True) for path in paths)
    return f"({' UNION ALL '.join(sql.embed(*one) for one in each)})"


def flat(sql: SqlBuilder, model: type[Model], paths: Sequence[str]) -> str:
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


def host(sql: SqlBuilder, model: type[Model], key: str) -> tuple[str, str]:
    """A join to the row that has a key, and that row's own spelling of the key."""
    column = f"h.{sql.pk(model)}"
    return sql.join(sql.table(model), "h", f"{column} = {key}"), column


def end_of(
    sql: SqlBuilder, model: type[Model], paths: Sequence[str], end: type[Model]
) -> tuple[str, str]:
    """Like ``host``, for where an edge ``e`` leads. A constrained number needs no second look."""
    if all(is_constrained(model, path) for path in paths):
        return "", "e.authz_to"
    return host(sql, end, "e.authz_to")


def rows_with(sql: SqlBuilder, model: type[Model], keys: Values, *columns: str) -> str:
    column = f"h.{sql.pk(model)}"
    return (
        f"SELECT {', '.join([*columns, column])} FROM {sql.table(model)} h "
        f"WHERE {sql.has_key(column, model, keys)}"
    )


def _of_previous(columns: Sequence[str]) -> str:
    return "".join(f"p.{column}, " for column in columns)


# Groups


def kin(sql: SqlBuilder, seeds: Sequence[str], *, up: bool, carried: Sequence[str] = ()) -> str:
    """The seeds' groups (``grp``) with their ancestors or descendants."""
    start, end = ("from_group_id", "to_group_id") if up else ("to_group_id", "from_group_id")
    name = sql.new_name()
    link = sql.join(sql.table(GroupLink), "l", f"l.{start} = p.grp")
    step = sql.step(f"{_of_previous(carried)}l.{end}", name, "grp", link)
    return sql.define([*carried, "grp"], [*seeds, step], name)


def groups_of_rows(
    sql: SqlBuilder, config: ModelConfig, at: str, carried: Sequence[str] = ()
) -> str:
    """For each row ``k`` of a table, the groups that hold it and until when."""
    test = f"{sql.points_at('m', 'object', config.base_model, 'p.k')} AND {sql.unexpired('m')}"
    test += sql.few("p.k")
    members = sql.join(sql.table(GroupMember), "m", test, _by_object(config))
    seed = f"SELECT {_of_previous(carried)}p.k, m.expires_at, m.group_id FROM {at} p {members}"
    return kin(sql, [seed], up=True, carried=[*carried, "k", "ends"])


def _by_object(config: ModelConfig) -> str:
    return f"authz_member_by_{key_column('object', config.base_model)}"


def memberships_of_rows(sql: SqlBuilder, config: ModelConfig, keys: Values) -> str:
    """A FROM clause for the current memberships ``m`` of rows with integer keys."""
    return (
        f"{sql.table(GroupMember)} m {sql.by(_by_object(config))} "
        f"WHERE {sql.among('m.object_int', keys)} "
        f"AND m.object_type_id = {sql.type_id(config.base_model)} AND {sql.unexpired('m')}"
    )


def is_user(sql: SqlBuilder, column: str, user: Values) -> str:
    return sql.among(column, sql.host_values(user_model(), user))


def user_groups(sql: SqlBuilder) -> str:
    """The pairs of user and ``auth.Group``, straight from the table that links them."""
    field = user_relation("groups")
    through = field.remote_field.through
    user, group = (
        sql.quote(through._meta.get_field(name).column)
        for name in (field.m2m_field_name(), field.m2m_reverse_field_name())
    )
    return f"(SELECT {user} AS authz_from, {group} AS authz_to FROM {sql.table(through)})"


def memberships_of_user(sql: SqlBuilder, user: Values) -> list[str]:
    """FROM clauses for the current memberships ``m`` of a user, the one value of the list."""
    table = sql.table(GroupMember)
    mine = f"{is_user(sql, 'm.user_id', user)} AND {sql.unexpired('m')}"
    found = [f"{table} m {sql.by('authz_member_by_user')} WHERE {mine}"]
    if user_relation("groups"):
        test = f"m.auth_group_id = e.authz_to AND {sql.unexpired('m')}"
        members = sql.join(table, "m", test, "authz_member_by_auth_group", "id")
        found.append(f"{user_groups(sql)} e {members} WHERE {is_user(sql, 'e.authz_from', user)}")
    return found


def members_of(sql: SqlBuilder, groups: str, test: str = "1 = 1") -> str:
    """A FROM clause: the current memberships ``m`` of the groups ``p``."""
    test = f"m.group_id = p.grp AND {sql.unexpired('m')} AND {test}{sql.few('p.grp')}"
    return f"{groups} p {sql.join(sql.table(GroupMember), 'm', test, key='id')}"


def rows_in(sql: SqlBuilder, config: ModelConfig, groups: str) -> tuple[str, str]:
    """A FROM clause for the rows of a model that the groups hold, and their key column."""
    join, key = host(sql, config.model, sql.stored_key("m", "object", config.base_model))
    return (
        f"{members_of(sql, groups, f'm.object_type_id = {sql.type_id(config.base_model)}')} {join}",
        key,
    )


def _is_own_group(sql: SqlBuilder, config: ModelConfig) -> str:
    return f"g.scope_type_id = {sql.type_id(config.base_model)} AND g.name = {sql.value(OWN_GROUP)}"


def scoped_to(
    sql: SqlBuilder, config: ModelConfig, at: str, table: type[Model] = Group, prefix: str = "scope"
) -> str:
    test = (
        f"g.{prefix}_id = {sql.as_text('p.k', config.base_model)} "
        f"AND g.{prefix}_type_id = {sql.type_id(config.base_model)}{sql.few('p.k')}"
    )
    return f"SELECT g.id FROM {at} p {sql.join(sql.table(table), 'g', test, key='id')}"


# Scopes


def _nesting(config: ModelConfig) -> list[str]:
    return [way.path for way in config.parent_relations if way.path and way.config is config]


def climb(
    sql: SqlBuilder,
    start: ModelConfig,
    seed: str,
    columns: Sequence[str] = (),
    *,
    carry: Callable[[ModelConfig, ModelConfig], str] | None = None,
    toward: type[Model] | None = None,
) -> tuple[dict[ModelConfig, str], dict[ModelConfig, str]]:
    """Walk from the seed's rows up through their scopes, all of them or ``toward`` one model.

    Gives a table (``columns``, ``k``) for each model met, and the group tables used on the way.
    A step keeps the other columns, unless ``carry`` gives others for a step between two models.
    """
    feeds: dict[ModelConfig, list[str]] = defaultdict(list, {start: [seed]})
    tables: dict[ModelConfig, str] = {}
    groups: dict[ModelConfig, str] = {}
    kept = carry or (lambda *ends: _of_previous(columns))
    for config in start.scope_chain:
        if config not in feeds:
            continue
        name = tables[config] = sql.new_name()

        def step(target: ModelConfig, *paths: str, config: ModelConfig = config) -> str:
            join, key = end_of(sql, config.model, paths, target.model)
            joins = f"{sql.join(edge(sql, config.model, *paths), 'e', 'e.authz_from = p.k')} {join}"
            # The table that a nesting step feeds drops duplicates by itself.
            columns = f"{'DISTINCT ' * (target is not config)}{kept(config, target)}{key}"
            return sql.step(columns, tables[config], "k", joins)

        if paths := _nesting(config):
            feeds[config].append(step(config, *paths))
        sql.define([*columns, "k"], feeds[config], name)
        for way in config.parent_relations:
            target = way.config
            if target is config or toward not in (
                None,
                target.base_model,
                *target.enclosing_models,
            ):
                continue
            if way.path:
                feeds[target].append(step(target, way.path))
                continue
            if config not in groups:
                groups[config] = groups_of_rows(sql, config, name, columns)
            own = _is_own_group(sql, target)
            join, key = host(sql, target.model, sql.as_key("g.scope_id", target.base_model, own))
            test = f"g.id = p.grp AND {own}{sql.few('p.grp')}"
            feeds[target].append(
                f"SELECT DISTINCT {kept(config, target)}{key} FROM {groups[config]} p "
                f"{sql.join(sql.table(Group), 'g', test)} {join}"
            )
    return tables, groups


def descend(sql: SqlBuilder, start: ModelConfig, scopes: Collection[RowRef]) -> str | None:
    """A table of the rows ``k`` that are, or lie in, one of the scopes; None if none can."""
    tables: dict[ModelConfig, str] = {}
    for config in reversed(start.scope_chain):
        keys = [ref.key for ref in scopes if ref.model is config.base_model]
        selects = [rows_with(sql, config.model, keys)] if keys else []
        for way in config.parent_relations:
            if way.config not in tables:
                continue
            if way.path:
                selects.append(_step_down(sql, config, tables[way.config], way.path))
            else:
                scoped = scoped_to(sql, way.config, tables[way.config])
                own = kin(sql, [f"{scoped} WHERE {_is_own_group(sql, way.config)}"], up=False)
                source, key = rows_in(sql, config, own)
                selects.append(f"SELECT {key} FROM {source}")
        if selects:
            name = sql.new_name()
            if paths := _nesting(config):
                selects.append(_step_down(sql, config, name, *paths))
            tables[config] = sql.define("k", selects, name)
    return tables.get(start)


def _step_down(sql: SqlBuilder, config: ModelConfig, above: str, *paths: str) -> str:
    below = sql.join(edge(sql, config.model, *paths), "e", "e.authz_to = p.k", key="authz_from")
    return sql.step("e.authz_from", above, "k", below)
