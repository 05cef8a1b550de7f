"""Reads stored rules, with the actions of their roles, in one statement."""

import json
from collections import defaultdict, namedtuple
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from goiter_authz._core.keys import Key, RowRef, key_from_text, to_key
from goiter_authz._core.registry import ModelConfig
from goiter_authz._core.rule import (
    EVERYBODY,
    ON_EVERYTHING,
    ON_GROUP,
    ON_MODEL,
    ON_OBJECT,
    ObjectRulePattern,
    Principal,
    Rule,
)
from goiter_authz._core.rule_origins import StoredRow
from goiter_authz._core.user_model import user_model
from goiter_authz._sql.builder import Placeholder, SqlBuilder, Values
from goiter_authz._sql.rule_rows import fit_fields_to_models
from goiter_authz.models import Role, RoleAccess
from goiter_authz.models._references import key_column, model_for_content_type
from goiter_authz.models._role import RoleLink

_COLUMN_OF = {
    "user": "user_id",
    "group": "group_id",
    "auth_group": "auth_group_id",
    "audience": "audience",
}
# Columns that the rules of one shape share, and those that they do not.
_ALIKE = (
    *("role_id", "action", "target_kind", "target_type_id", "scope_type_id"),
    *("effect", "priority", "fields", "conditions"),
)
_PARTICULAR = (
    *("id", *_COLUMN_OF.values(), "target_group_id", "target_int", "target_text"),
    *("scope_id", "starts_at", "expires_at"),
)
_COLUMNS = (*_ALIKE, *_PARTICULAR)
_Row: Any = namedtuple("_Row", [*_COLUMNS, "is_shape", "held"])  # type: ignore[misc]

# Ways to find rules, each by the index that serves it, and a test that they must then pass.
_Test = tuple[Mapping[str, str], str]

Principals = Collection[Principal] | None
"""Whose rules to read. None is everybody's."""


def by_kind(principals: Principals) -> dict[str, list[Key]]:
    keys: dict[str, list[Key]] = {kind: [] for kind in _COLUMN_OF}
    for kind, key in principals or ():
        keys[kind].append(key)
    return {kind: sorted(found) for kind, found in keys.items() if found}


def held_by(sql: SqlBuilder, keys: Mapping[str, Values]) -> dict[str, str]:
    """One test for each kind of accessor, since an index serves each but not their OR."""
    return {
        kind: sql.among(
            f"r.{_COLUMN_OF[kind]}",
            sql.host_values(user_model(), values) if kind == "user" else values,
        )
        for kind, values in keys.items()
    }


def _holders(sql: SqlBuilder, kinds: tuple[str, ...]) -> dict[str, str]:
    """The tests by the index that serves each. No kinds stand for everybody."""
    slots = {kind: Placeholder.named(kind, many=kind != "user") for kind in kinds}
    return held_by(sql, slots) or {"": "1 = 1"}


def _kind(*kinds: str) -> str:
    return f"r.target_kind IN ({', '.join(map(repr, kinds))})"


def _of_model(sql: SqlBuilder, config: ModelConfig | None) -> str:
    if config is None:
        return "r.target_type_id IS NULL"
    types = ", ".join(map(sql.type_id, config.lineage))
    return f"(r.target_type_id IS NULL OR r.target_type_id IN ({types}))"


def select_rules_for_objects(
    sql: SqlBuilder,
    principals: Principals,
    config: ModelConfig | None,
    *,
    keys: Collection[Key] = (),
    groups: Collection[int] = (),
    scopes: Collection[RowRef] = (),
) -> list[Rule]:
    """At least the rules that reach these rows, which sit in these groups and scopes."""
    fences = {"", *[str(scope.key) for scope in scopes]}
    # A row is its own scope. Many are looked up apart, or each accessor would repeat them.
    own = [*map(str, keys)]
    given = {"keys": keys, "groups": groups, "own": own, "fences": [*fences, *own[: len(own) == 1]]}
    return _read(sql, _around, principals, config, min(len(keys), 2), bool(groups), **given)


def _around(
    sql: SqlBuilder, kinds: tuple[str, ...], config: ModelConfig | None, keys: int, groups: bool
) -> str:
    holders, fence = _holders(sql, kinds), sql.among("r.scope_id", Placeholder.named("fences"))
    wide = f"{_kind(ON_EVERYTHING, ON_MODEL)} AND {_of_model(sql, config)}"
    found = {}
    if groups:
        found["target_group"] = sql.among("r.target_group_id", Placeholder.named("groups"))
    if config and keys:
        column, root = key_column("target", config.base_model), sql.type_id(config.base_model)
        named = sql.among(f"r.{column}", Placeholder.named("keys", many=keys > 1))
        found[column] = f"{named} AND r.target_type_id = {root}"
        if keys > 1:
            own = sql.among("r.scope_id", Placeholder.named("own"))
            found["scope"] = f"{own} AND r.scope_type_id = {root} AND {wide}"
    # These are found by their target, so that an accessor's other grants cost nothing.
    mine = f"CASE WHEN {' OR '.join(holders.values())} THEN 1 END = 1"
    return _select(
        sql, [(holders if kinds else {"scope": "1 = 1"}, f"{wide} AND {fence}"), (found, mine)]
    )


def select_model_level_rules(
    sql: SqlBuilder, principals: Principals, config: ModelConfig
) -> list[Rule]:
    """The rules that bear on a model as a whole: the wide ones, and every deny."""
    return _read(sql, _about, principals, config)


def _about(sql: SqlBuilder, kinds: tuple[str, ...], config: ModelConfig) -> str:
    targets = (
        _kind(ON_EVERYTHING, ON_MODEL),
        f"{_kind(ON_GROUP, ON_OBJECT)} AND r.effect = 'deny'",
    )
    return _select(
        sql, [(_holders(sql, kinds), f"{t} AND {_of_model(sql, config)}") for t in targets]
    )


def select_rules_for_list(
    sql: SqlBuilder, principals: Principals, config: ModelConfig, *, shapes: bool = True
) -> list[Rule]:
    """The rules for a list. Those on single objects can be very many, and come as shapes."""
    return _read(sql, _for_list, principals, config, shapes)


def _for_list(sql: SqlBuilder, kinds: tuple[str, ...], config: ModelConfig, shapes: bool) -> str:
    broad = f"{_kind(ON_EVERYTHING, ON_MODEL, ON_GROUP)} AND {_of_model(sql, config)}"
    single = f"{_kind(ON_OBJECT)} AND r.target_type_id = {sql.type_id(config.base_model)}"
    whole, singles = ([(_holders(sql, kinds), each)] for each in (broad, single))
    return _select(sql, whole, singles) if shapes else _select(sql, whole + singles)


def select_rules_naming(sql: SqlBuilder, column: str, keys: Collection[int]) -> list[Rule]:
    """The rules that name one of these groups or roles in a column."""
    return _read(sql, _naming, None, column, keys=keys)


def _naming(sql: SqlBuilder, kinds: tuple[str, ...], column: str) -> str:
    named = sql.among(f"r.{column}", Placeholder.named("keys"))
    return _select(sql, [({column.removesuffix("_id"): named}, "1 = 1")])


def _with_includes(sql: SqlBuilder, carried: Sequence[str], seeds: Sequence[str]) -> str:
    """The seeds' roles (``held``), and those that they include."""
    name, link = sql.new_name(), sql.join(sql.table(RoleLink), "l", "l.from_role_id = p.held")
    step = sql.step(
        ", ".join([*(f"p.{each}" for each in carried), "l.to_role_id"]), name, "held", link
    )
    return sql.define([*carried, "held"], [*seeds, step], name)


def _actions(sql: SqlBuilder) -> str:
    return f"(SELECT {sql.json_text('o.actions')} FROM {sql.table(Role)} o WHERE o.id = p.held)"


def select_role_actions(sql: SqlBuilder, keys: Collection[int]) -> dict[int, frozenset[str]]:
    held: dict[int, frozenset[str]] = dict.fromkeys(keys, frozenset())
    seed = f"SELECT id, id FROM {sql.table(Role)} WHERE {sql.among('id', keys)}"
    select = f"SELECT p.named, {_actions(sql)} FROM {_with_includes(sql, ['named'], [seed])} p"
    for key, actions in sql.fetch(sql.select(select)) if keys else ():
        held[key] |= _names(actions or "[]")
    return held


def _select(sql: SqlBuilder, tests: Sequence[_Test], shapes: Sequence[_Test] = ()) -> str:
    """A rule comes once for each role that it holds. One rule of a shape stands for them all."""
    table = sql.table(RoleAccess)

    def sources(among: Sequence[_Test]) -> list[str]:
        if sql.vendor == "postgresql":  # it plans one scan far sooner than several
            tests = [f"(({' OR '.join(ways.values())}) AND {test})" for ways, test in among if ways]
            return [f"{table} r WHERE {' OR '.join(tests)}"] if tests else []
        return [
            f"{table} r {index and sql.by(f'authz_rule_by_{index}')} WHERE {way} AND {test}"
            for ways, test in among
            for index, way in ways.items()
        ]

    def columns(names: Sequence[str]) -> str:
        quoted = ((name, f"r.{sql.quote(name)}") for name in names)
        return ", ".join(
            sql.json_text(c) if n in ("fields", "conditions") else c for n, c in quoted
        )

    seeds = [f"SELECT r.id, 0, r.role_id FROM {each}" for each in sources(tests)]
    seeds += [
        f"SELECT MIN(r.id), 1, r.role_id FROM {each} GROUP BY {columns(_ALIKE)}"
        for each in sources(shapes)
    ]
    found = _with_includes(sql, ["id", "is_shape"], seeds)
    rule = sql.join(table, "r", "r.id = p.id")
    return sql.select(
        f"SELECT {columns(_COLUMNS)}, p.is_shape, {_actions(sql)} FROM {found} p {rule}"
    )


def _read(
    sql: SqlBuilder, build: Any, principals: Principals, *shape: Any, **given: Any
) -> list[Rule]:
    keys = by_kind(principals)
    rows: dict[int, Any] = {}
    row: Any
    held: dict[int, frozenset[str]] = defaultdict(frozenset)
    for row in map(_Row._make, sql.fetch_built(build, tuple(keys), *shape, **keys, **given)):
        rows[row.id] = row
        if row.held:
            held[row.id] |= _names(row.held)
    return list(_rules(sql, [rows[key] for key in sorted(rows)], held))


def _names(text: str) -> frozenset[str]:
    names = json.loads(text) if text != "[]" else []
    if not isinstance(names, list):
        raise ValueError(f"A role's actions and a rule's fields must be a JSON list, not {text}.")
    return frozenset(names)


def _rules(
    sql: SqlBuilder, rows: Sequence[Any], held: Mapping[int, frozenset[str]]
) -> Iterator[Rule]:
    type_ids = {each for row in rows for each in (row.target_type_id, row.scope_type_id)}
    models = {each: model_for_content_type(each) for each in type_ids if each}
    gone = {each for each, model in models.items() if model is None}
    for row in rows:
        # A model that is gone must not read as "every model" or as ROOT.
        if row.target_type_id in gone or row.scope_type_id in gone:
            continue
        model, fence, deny = (
            models.get(row.target_type_id),
            models.get(row.scope_type_id),
            row.effect != "allow",
        )
        terms: Any = {
            "actions": held[row.id] if row.role_id else frozenset([row.action]),
            "target_kind": row.target_kind,
            "model": model,
            "deny": deny,
            "priority": row.priority,
            "fields": frozenset()
            if row.fields == "[]"
            else fit_fields_to_models(_names(row.fields), model, deny),
            "conditions": "" if row.conditions == "[]" else row.conditions,
        }
        if row.is_shape:
            shape = ObjectRulePattern(row.action, row.role_id, fence, row.fields, row.conditions)
            yield Rule(EVERYBODY, pattern=shape, **terms)
            continue
        key = row.target_text if row.target_int is None else row.target_int
        yield Rule(
            _accessor(row),
            key=row.target_group_id if key is None else key,
            scope=RowRef(fence, key_from_text(fence, row.scope_id)) if fence else None,
            starts_at=row.starts_at and sql.moment(row.starts_at),
            expires_at=row.expires_at and sql.moment(row.expires_at),
            origin=StoredRow(row.id),
            **terms,
        )


def _accessor(row: Any) -> Principal:
    if row.user_id is not None:
        return Principal("user", to_key(user_model(), row.user_id))
    if row.audience:
        return Principal("audience", row.audience)
    return (
        Principal("group", row.group_id)
        if row.group_id
        else Principal("auth_group", row.auth_group_id)
    )
