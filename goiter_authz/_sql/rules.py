"""Reads stored rules, with the actions of their roles, in one statement."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from goiter_authz._policy.keys import Key, Ref, from_text, to_key
from goiter_authz._policy.registry import Entry
from goiter_authz._policy.rule import (
    EVERYBODY,
    ON_EVERYTHING,
    ON_GROUP,
    ON_MODEL,
    ON_OBJECT,
    Principal,
    Rule,
    Shape,
    fitted,
)
from goiter_authz._policy.users import user_model
from goiter_authz._sql.builder import Slot, Sql, Values
from goiter_authz._tables import Role, RoleAccess, RoleLink
from goiter_authz._tables.refs import key_column, model_of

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

_Test = tuple[str, str]  # the index to use, and the WHERE clause

Principals = Collection[Principal] | None
"""Whose rules to read. None is everybody's."""


def by_kind(principals: Principals) -> dict[str, list[Key]]:
    keys: dict[str, list[Key]] = {kind: [] for kind in _COLUMN_OF}
    for kind, key in principals or ():
        keys[kind].append(key)
    return {kind: sorted(found) for kind, found in keys.items() if found}


def held_by(sql: Sql, keys: Mapping[str, Values]) -> dict[str, str]:
    """One test for each kind of accessor, since an index serves each but not their OR."""
    return {
        kind: sql.among(
            f"r.{_COLUMN_OF[kind]}",
            sql.host_values(user_model(), values) if kind == "user" else values,
        )
        for kind, values in keys.items()
    }


def _holders(sql: Sql, kinds: tuple[str, ...]) -> dict[str, str]:
    """The tests by the index that serves each. No kinds stand for everybody."""
    slots = {kind: Slot.named(kind, many=kind != "user") for kind in kinds}
    return held_by(sql, slots) or {"": "1 = 1"}


def _kind(sql: Sql, *kinds: str) -> str:
    return f"r.target_kind IN ({', '.join(map(repr, kinds))})"


def _of_model(sql: Sql, entry: Entry | None) -> str:
    if entry is None:
        return "r.target_type_id IS NULL"
    types = ", ".join(map(sql.type_id, entry.lineage))
    return f"(r.target_type_id IS NULL OR r.target_type_id IN ({types}))"


def around(
    sql: Sql,
    principals: Principals,
    entry: Entry | None,
    *,
    keys: Collection[Key] = (),
    groups: Collection[int] = (),
    scopes: Collection[Ref] = (),
) -> list[Rule]:
    """At least the rules that reach these rows, which sit in these groups and scopes."""
    fences = {"", *[str(scope.key) for scope in scopes], *map(str, keys)}  # a row is its own scope
    shape = (entry, min(len(keys), 2), bool(groups))
    return _read(sql, _around, principals, *shape, keys=keys, groups=groups, fences=fences)


def _around(sql: Sql, kinds: tuple[str, ...], entry: Entry | None, keys: int, groups: bool) -> str:
    holders, fence = _holders(sql, kinds), sql.among("r.scope_id", Slot.named("fences"))
    wide = f"{_kind(sql, ON_EVERYTHING, ON_MODEL)} AND {_of_model(sql, entry)} AND {fence}"
    tests = [(index or "scope", f"{test} AND {wide}") for index, test in holders.items()]
    # These two are found by their target, so that an accessor's other grants cost nothing.
    mine = f"CASE WHEN {' OR '.join(holders.values())} THEN 1 END = 1"
    if groups:
        tests.append(
            ("target_group", f"{sql.among('r.target_group_id', Slot.named('groups'))} AND {mine}")
        )
    if entry and keys:
        column = key_column("target", entry.root)
        named = sql.among(f"r.{column}", Slot.named("keys", many=keys > 1))
        tests.append(
            (column, f"{named} AND r.target_type_id = {sql.type_id(entry.root)} AND {mine}")
        )
    return _select(sql, tests)


def about(sql: Sql, principals: Principals, entry: Entry) -> list[Rule]:
    """The rules that bear on a model as a whole: the wide ones, and every deny."""
    return _read(sql, _about, principals, entry)


def _about(sql: Sql, kinds: tuple[str, ...], entry: Entry) -> str:
    targets = (
        _kind(sql, ON_EVERYTHING, ON_MODEL),
        f"{_kind(sql, ON_GROUP, ON_OBJECT)} AND r.effect = 'deny'",
    )
    model, holders = _of_model(sql, entry), _holders(sql, kinds).items()
    return _select(
        sql, [(i, f"{test} AND {t} AND {model}") for i, test in holders for t in targets]
    )


def for_list(sql: Sql, principals: Principals, entry: Entry, *, shapes: bool = True) -> list[Rule]:
    """The rules for a list. Those on single objects can be very many, and come as shapes."""
    return _read(sql, _for_list, principals, entry, shapes)


def _for_list(sql: Sql, kinds: tuple[str, ...], entry: Entry, shapes: bool) -> str:
    broad = f"{_kind(sql, ON_EVERYTHING, ON_MODEL, ON_GROUP)} AND {_of_model(sql, entry)}"
    single = f"{_kind(sql, ON_OBJECT)} AND r.target_type_id = {sql.type_id(entry.root)}"
    holders = _holders(sql, kinds).items()
    whole, singles = (
        [(i, f"{test} AND {each}") for i, test in holders] for each in (broad, single)
    )
    return _select(sql, whole, singles) if shapes else _select(sql, whole + singles)


def naming(sql: Sql, column: str, keys: Collection[int]) -> list[Rule]:
    """The rules that name one of these groups or roles in a column."""
    return _read(sql, _naming, None, column, keys=keys)


def _naming(sql: Sql, kinds: tuple[str, ...], column: str) -> str:
    return _select(
        sql, [(column.removesuffix("_id"), sql.among(f"r.{column}", Slot.named("keys")))]
    )


def _included(sql: Sql, seed: str) -> str:
    name = sql.new_name()
    step = (
        f"SELECT p.named, l.to_role_id FROM {name} p "
        f"{sql.then} {sql.table(RoleLink)} l ON l.from_role_id = p.held"
    )
    return sql.define(["named", "held"], [seed, step], name)


def actions_of_roles(sql: Sql, keys: Collection[int]) -> dict[int, frozenset[str]]:
    held: dict[int, frozenset[str]] = dict.fromkeys(keys, frozenset())
    roles = _included(sql, f"SELECT id, id FROM {sql.table(Role)} WHERE {sql.among('id', keys)}")
    select = (
        f"SELECT p.named, {sql.json_text('o.actions')} FROM {roles} p "
        f"{sql.then} {sql.table(Role)} o ON o.id = p.held"
    )
    for key, actions in sql.fetch(sql.select(select)) if keys else ():
        held[key] |= _names(actions)
    return held


def _select(sql: Sql, tests: Sequence[_Test], shapes: Sequence[_Test] = ()) -> str:
    def source(index: str) -> str:
        return f"{sql.table(RoleAccess)} r {sql.by(f'authz_rule_by_{index}') if index else ''}"

    quoted = {name: sql.quote(name) for name in _COLUMNS}
    as_json = {name: sql.json_text(f"r.{quoted[name]}") for name in ("fields", "conditions")}
    alike = ", ".join(as_json.get(name, f"r.{quoted[name]}") for name in _ALIKE)
    particular = ", ".join(f"r.{name}" for name in _PARTICULAR)
    selects = [f"SELECT {alike}, {particular} FROM {source(i)} WHERE {test}" for i, test in tests]
    nulls = ", ".join("NULL" for _ in _PARTICULAR)
    positions = ", ".join(str(n + 1) for n in range(len(_ALIKE)))
    selects += [
        f"SELECT {alike}, {nulls} FROM {source(i)} WHERE {test} GROUP BY {positions}"
        for i, test in shapes
    ]
    found = sql.define(quoted.values(), [" UNION ALL ".join(selects)])
    roles = _included(sql, f"SELECT role_id, role_id FROM {found} WHERE role_id IS NOT NULL")
    # A role's actions ride in the same result, in a row that has no effect.
    role_row = {"role_id": "p.named", "fields": sql.json_text("o.actions")}
    return sql.select(
        f"SELECT * FROM {found}",
        f"SELECT {', '.join(role_row.get(name, 'NULL') for name in _COLUMNS)} FROM {roles} p "
        f"{sql.then} {sql.table(Role)} o ON o.id = p.held",
    )


def _read(sql: Sql, build: Any, principals: Principals, *shape: Any, **given: Any) -> list[Rule]:
    keys = by_kind(principals)
    rows = sql.fetch_built(build, tuple(keys), *shape, **keys, **given)
    return list(_rules(sql, [dict(zip(_COLUMNS, row, strict=True)) for row in rows]))


def _names(text: str) -> frozenset[str]:
    names = json.loads(text) if text != "[]" else []
    if not isinstance(names, list):
        raise ValueError(f"A role's actions and a rule's fields must be a JSON list, not {text}.")
    return frozenset(names)


def _rules(sql: Sql, rows: Sequence[dict[str, Any]]) -> Iterator[Rule]:
    held: dict[int, frozenset[str]] = defaultdict(frozenset)
    for row in rows:
        if row["effect"] is None:
            held[row["role_id"]] |= _names(row["fields"])
    type_ids = {row[name] for row in rows for name in ("target_type_id", "scope_type_id")}
    models = {each: model_of(each) for each in type_ids if each}
    gone = {each for each, model in models.items() if model is None}
    for row in sorted(rows, key=lambda row: row["id"] or 0):
        # A model that is gone must not read as "every model" or as ROOT.
        if row["effect"] is None or row["target_type_id"] in gone or row["scope_type_id"] in gone:
            continue
        fence = models.get(row["scope_type_id"])
        is_shape = row["id"] is None
        keys = (row["target_group_id"], row["target_int"], row["target_text"])
        yield Rule(
            accessor=EVERYBODY if is_shape else _accessor(row),
            actions=held[row["role_id"]] if row["role_id"] else frozenset([row["action"]]),
            on=row["target_kind"],
            model=models.get(row["target_type_id"]),
            key=next((key for key in keys if key is not None), None),
            scope=Ref(fence, from_text(fence, row["scope_id"])) if fence and not is_shape else None,
            deny=row["effect"] != "allow",
            priority=row["priority"],
            starts_at=sql.moment(row["starts_at"]),
            expires_at=sql.moment(row["expires_at"]),
            fields=fitted(
                _names(row["fields"]), models.get(row["target_type_id"]), row["effect"] != "allow"
            ),
            conditions="" if row["conditions"] == "[]" else row["conditions"],
            origin=row["id"],
            shape=Shape(row["action"], row["role_id"], fence, row["fields"], row["conditions"])
            if is_shape
            else None,
        )


def _accessor(row: dict[str, Any]) -> Principal:
    kind, key = next((k, row[c]) for k, c in _COLUMN_OF.items() if row[c] is not None)
    return Principal(kind, to_key(user_model(), key) if kind == "user" else key)
