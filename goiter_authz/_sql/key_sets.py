"""Sets of keys, from which lists are made. Each ends up as a ``KeySet`` by ``partial``.

Every set selects the host's own key column, so it is exact under any collation.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

from django.db.models import Model
from django.db.models.sql import Query

from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.registry import ModelConfig, OwnerRelation, get_model_config
from goiter_authz._core.rule import ON_OBJECT, Principal, Rule
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz._sql import recursive_ctes as walks
from goiter_authz._sql.builder import KeySet, SqlBuilder
from goiter_authz._sql.select_rules import by_kind, held_by
from goiter_authz.models import Group, GroupMember, RoleAccess
from goiter_authz.models._references import key_column

# Sets name a model, not its Entry, so that a queryset can be pickled.


def _entry(model: type[Model]) -> ModelConfig:
    config = get_model_config(model)
    assert config is not None
    return config


def _keys_of(sql: SqlBuilder, model: type[Model], selects: Sequence[str]) -> str:
    table = sql.define("k", selects or [walks.rows_with(sql, model, [])])
    return f"SELECT k FROM {table}"


def listed(model: type[Model], keys: Collection[Key], sql: SqlBuilder) -> str:
    return _keys_of(sql, model, [walks.rows_with(sql, model, keys)])


def every(model: type[Model], sql: SqlBuilder) -> str:
    return _keys_of(sql, model, [f"SELECT {sql.pk(model)} FROM {sql.table(model)}"])


def inside(model: type[Model], scopes: Collection[RowRef], sql: SqlBuilder) -> str:
    """Rows that are, or lie in, one of the scopes."""
    table = walks.descend(sql, _entry(model), scopes)
    return f"SELECT k FROM {table}" if table else listed(model, [], sql)


def sharing(
    model: type[Model], held: type[Model], scopes: Collection[RowRef], sql: SqlBuilder
) -> str:
    """Rows of ``model`` that contain a row of ``held`` which also lies in one of the scopes."""
    root = _entry(model).base_model
    below = walks.descend(sql, _entry(held), scopes)
    tables = (
        walks.climb(sql, _entry(held), f"SELECT k FROM {below}", toward=root)[0] if below else {}
    )
    selects = [
        f"SELECT k FROM {table}" for config, table in tables.items() if config.base_model is root
    ]
    return _keys_of(sql, model, selects)


def owned(model: type[Model], owner: OwnerRelation, keys: Collection[Key], sql: SqlBuilder) -> str:
    # A foreign key matches as the host's collation says, just as it does in a check.
    test = sql.among("e.authz_to", sql.host_values(owner.model, keys))
    select = f"SELECT e.authz_from FROM {walks.edge(sql, model, owner.path)} e WHERE {test}"
    return _keys_of(sql, model, [select])


def _fenced(
    sql: SqlBuilder, config: ModelConfig, fence: type[Model] | None, source: tuple[str, str, str]
) -> str:
    """The rows of a FROM clause that lie in the scope named beside each.

    Walking up from the rows costs the same for one scope as for thousands.
    """
    clause, key, scope_id = source
    if fence is None:
        return _keys_of(sql, config.model, [f"SELECT {key} FROM {clause}"])
    seed = f"SELECT {key}, {sql.slim(scope_id, fence)}, {key} FROM {clause}"
    tables, _ = walks.climb(sql, config, seed, ["obj", "fence"], toward=fence)
    selects = [
        f"SELECT obj FROM {table} WHERE fence = {sql.as_text('k', fence)}"
        for each, table in tables.items()
        if each.base_model is fence
    ]
    return _keys_of(sql, config.model, selects)


def in_groups(
    model: type[Model],
    fence: type[Model] | None,
    pairs: Collection[tuple[Key, Key]],
    sql: SqlBuilder,
) -> str:
    """Rows held by a group and lying in a scope, for pairs of group and scope key."""
    group = sql.join(sql.table(Group), "g", f"g.id = {sql.as_key('p.a', Group)}")
    seed = f"SELECT p.b, g.id FROM {sql.pairs(pairs)} p {group}"
    groups = walks.kin(sql, [seed], up=False, carried=["fence"])
    return _fenced(
        sql, _entry(model), fence, (*walks.rows_in(sql, _entry(model), groups), "p.fence")
    )


def singly(
    model: type[Model],
    fence: type[Model] | None,
    pairs: Collection[tuple[Key, Key]],
    sql: SqlBuilder,
) -> str:
    """Rows lying in a scope, for pairs of row and scope key."""
    join, key = walks.host(sql, model, sql.as_key("p.a", model))
    return _fenced(sql, _entry(model), fence, (f"{sql.pairs(pairs)} p {join}", key, "p.b"))


def shared(
    model: type[Model], principals: Collection[Principal], rules: Sequence[Rule], sql: SqlBuilder
) -> str:
    """Rows named by stored rules of these shapes, which differ at most in action and priority."""
    config, first = _entry(model), rules[0]
    assert first.pattern
    fence = first.pattern.scope_model
    kinds = " OR ".join(
        f"(r.priority = {sql.value(rule.priority)} AND "
        + (
            f"r.role_id = {sql.value(rule.pattern.role)})"
            if rule.pattern.role
            else f"r.action = {sql.value(rule.pattern.action)})"
        )
        for rule in rules
        if rule.pattern
    )
    alike = " AND ".join(
        [
            f"r.target_kind = {sql.value(ON_OBJECT)}",
            f"r.effect = {sql.value('deny' if first.deny else 'allow')}",
            f"r.target_type_id = {sql.type_id(config.base_model)}",
            f"r.scope_type_id = {sql.type_id(fence)}" if fence else "r.scope_type_id IS NULL",
            f"{sql.json_text('r.' + sql.quote('fields'))} = {sql.value(first.pattern.fields)}",
            f"{sql.json_text('r.conditions')} = {sql.value(first.pattern.conditions)}",
            f"(r.starts_at IS NULL OR r.starts_at <= {sql.now()})",
            sql.unexpired("r"),
            f"({kinds})",
        ]
    )
    scope_id = sql.slim("r.scope_id", fence) if fence else "''"
    found = sql.define(
        "ab",
        [
            f"SELECT {sql.stored_key('r', 'target', config.base_model)}, {scope_id} "
            f"FROM {sql.table(RoleAccess)} r {sql.by('authz_rule_by_' + kind)} "
            f"WHERE {test} AND {alike}"
            for kind, test in held_by(sql, by_kind(principals)).items()
        ],
    )
    join, key = walks.host(sql, model, sql.comparable("p.a", model))
    return _fenced(sql, config, fence, (f"{found} p {join}", key, "p.b"))


# Members


def _groups(sql: SqlBuilder, groups: KeySet, recursive: bool) -> str:
    seed = sql.keys(groups)
    return walks.kin(sql, [seed], up=False) if recursive else sql.define(["grp"], [seed])


def users_in(groups: KeySet, recursive: bool, sql: SqlBuilder) -> str:
    members = walks.members_of(sql, _groups(sql, groups, recursive))
    selects = [f"SELECT m.user_id FROM {members} WHERE m.user_id IS NOT NULL"]
    if recursive and user_relation("groups"):
        users = sql.join(walks.user_groups(sql), "e", "e.authz_to = m.auth_group_id")
        selects.append(f"SELECT e.authz_from FROM {members} {users}")
    return _keys_of(sql, user_model(), selects)


def users_in_auth_groups(keys: Collection[Key], sql: SqlBuilder) -> str:
    if not user_relation("groups"):
        return listed(user_model(), [], sql)
    test = sql.among("e.authz_to", keys)
    select = f"SELECT e.authz_from FROM {walks.user_groups(sql)} e WHERE {test}"
    return _keys_of(sql, user_model(), [select])


def auth_groups_in(groups: KeySet, recursive: bool, sql: SqlBuilder) -> str:
    members = walks.members_of(sql, _groups(sql, groups, recursive))
    return f"SELECT m.auth_group_id AS k FROM {members} WHERE m.auth_group_id IS NOT NULL"


def objects_in(model: type[Model], groups: KeySet, recursive: bool, sql: SqlBuilder) -> str:
    source, key = walks.rows_in(sql, _entry(model), _groups(sql, groups, recursive))
    return f"SELECT {key} AS k FROM {source}"


# Rows of the policy


def scoped_to(
    table: type[Model], prefix: str, model: type[Model], keys: KeySet, sql: SqlBuilder
) -> str:
    """Rows of one of our tables whose scope, or tenant, is one of these host rows."""
    at = sql.define("k", [sql.keys(keys)])
    return _keys_of(sql, table, [walks.scoped_to(sql, _entry(model), at, table, prefix)])


def rules_on(model: type[Model], keys: KeySet, sql: SqlBuilder) -> str:
    at, root = sql.define("k", [sql.keys(keys)]), _entry(model).base_model
    test, index = sql.points_at("r", "target", root, "p.k"), key_column("target", root)
    rules = sql.join(sql.table(RoleAccess), "r", test + sql.few("p.k"), f"authz_rule_by_{index}")
    return _keys_of(sql, RoleAccess, [f"SELECT r.id FROM {at} p {rules}"])


def kin(keys: Collection[Key], up: bool, sql: SqlBuilder) -> str:
    """These groups, with their ancestors or descendants."""
    return f"SELECT grp AS k FROM {walks.kin(sql, [walks.rows_with(sql, Group, keys)], up=up)}"


def groups_of_user(user: Key, sql: SqlBuilder) -> str:
    seeds = [f"SELECT m.group_id FROM {each}" for each in walks.memberships_of_user(sql, [user])]
    return f"SELECT grp AS k FROM {walks.kin(sql, seeds, up=True)}"


def groups_of_auth_group(key: Key, sql: SqlBuilder) -> str:
    seed = (
        f"SELECT m.group_id FROM {sql.table(GroupMember)} m "
        f"WHERE m.auth_group_id = {sql.value(key)} AND {sql.unexpired('m')}"
    )
    return f"SELECT grp AS k FROM {walks.kin(sql, [seed], up=True)}"


def groups_of_object(model: type[Model], key: Key, sql: SqlBuilder) -> str:
    row = sql.define("k", [walks.rows_with(sql, model, [key])])
    return f"SELECT grp AS k FROM {walks.groups_of_rows(sql, _entry(model), row)}"


def union(sets: Sequence[KeySet], sql: SqlBuilder) -> str:
    """All of several key sets. Planners serve this by index where they would scan for an OR."""
    if len(sets) == 1:
        return sets[0](sql)
    if len(sets) > 200:  # SQLite takes at most 500 terms in one UNION
        return union([partial(union, sets[at : at + 200]) for at in range(0, len(sets), 200)], sql)
    return f"SELECT k FROM {sql.define('k', [sql.keys(build) for build in sets])}"


def compiled(query: Query, sql: SqlBuilder) -> str:
    """The key set of an ORM query that selects one column."""
    return f"SELECT k FROM {sql.define('k', [sql.subquery(query)])}"


@dataclass(frozen=True, eq=False)
class RowsWithKeys:
    model: type[Model]
    keys: Collection[Key]

    def __call__(self, sql: SqlBuilder) -> str:
        return listed(self.model, self.keys, sql)


@dataclass(frozen=True, eq=False)
class AllRows:
    model: type[Model]

    def __call__(self, sql: SqlBuilder) -> str:
        return every(self.model, sql)


@dataclass(frozen=True, eq=False)
class RowsInScopes:
    model: type[Model]
    scopes: Collection[RowRef]

    def __call__(self, sql: SqlBuilder) -> str:
        return inside(self.model, self.scopes, sql)


@dataclass(frozen=True, eq=False)
class ScopesSharingRows:
    model: type[Model]
    held: type[Model]
    scopes: Collection[RowRef]

    def __call__(self, sql: SqlBuilder) -> str:
        return sharing(self.model, self.held, self.scopes, sql)


@dataclass(frozen=True, eq=False)
class OwnedRows:
    model: type[Model]
    owner: OwnerRelation
    keys: Collection[Key]

    def __call__(self, sql: SqlBuilder) -> str:
        return owned(self.model, self.owner, self.keys, sql)


@dataclass(frozen=True, eq=False)
class RowsInGroups:
    model: type[Model]
    fence: type[Model] | None
    pairs: Collection[tuple[Key, Key]]

    def __call__(self, sql: SqlBuilder) -> str:
        return in_groups(self.model, self.fence, self.pairs, sql)


@dataclass(frozen=True, eq=False)
class NamedRows:
    model: type[Model]
    fence: type[Model] | None
    pairs: Collection[tuple[Key, Key]]

    def __call__(self, sql: SqlBuilder) -> str:
        return singly(self.model, self.fence, self.pairs, sql)


@dataclass(frozen=True, eq=False)
class RowsWithObjectRules:
    model: type[Model]
    principals: Collection[Principal]
    rules: Sequence[Rule]

    def __call__(self, sql: SqlBuilder) -> str:
        return shared(self.model, self.principals, self.rules, sql)


@dataclass(frozen=True, eq=False)
class UsersInGroups:
    groups: KeySet
    recursive: bool

    def __call__(self, sql: SqlBuilder) -> str:
        return users_in(self.groups, self.recursive, sql)


@dataclass(frozen=True, eq=False)
class UsersInAuthGroups:
    keys: Collection[Key]

    def __call__(self, sql: SqlBuilder) -> str:
        return users_in_auth_groups(self.keys, sql)


@dataclass(frozen=True, eq=False)
class AuthGroupsInGroups:
    groups: KeySet
    recursive: bool

    def __call__(self, sql: SqlBuilder) -> str:
        return auth_groups_in(self.groups, self.recursive, sql)


@dataclass(frozen=True, eq=False)
class ObjectsInGroups:
    model: type[Model]
    groups: KeySet
    recursive: bool

    def __call__(self, sql: SqlBuilder) -> str:
        return objects_in(self.model, self.groups, self.recursive, sql)


@dataclass(frozen=True, eq=False)
class PolicyRowsScopedTo:
    table: type[Model]
    prefix: str
    model: type[Model]
    keys: KeySet

    def __call__(self, sql: SqlBuilder) -> str:
        return scoped_to(self.table, self.prefix, self.model, self.keys, sql)


@dataclass(frozen=True, eq=False)
class RulesOnRows:
    model: type[Model]
    keys: KeySet

    def __call__(self, sql: SqlBuilder) -> str:
        return rules_on(self.model, self.keys, sql)


@dataclass(frozen=True, eq=False)
class GroupClosure:
    keys: Collection[Key]
    up: bool

    def __call__(self, sql: SqlBuilder) -> str:
        return kin(self.keys, self.up, sql)


@dataclass(frozen=True, eq=False)
class GroupsOfUser:
    user: Key

    def __call__(self, sql: SqlBuilder) -> str:
        return groups_of_user(self.user, sql)


@dataclass(frozen=True, eq=False)
class GroupsOfAuthGroup:
    key: Key

    def __call__(self, sql: SqlBuilder) -> str:
        return groups_of_auth_group(self.key, sql)


@dataclass(frozen=True, eq=False)
class GroupsOfObject:
    model: type[Model]
    key: Key

    def __call__(self, sql: SqlBuilder) -> str:
        return groups_of_object(self.model, self.key, sql)


@dataclass(frozen=True, eq=False)
class UnionOf:
    sets: Sequence[KeySet]

    def __call__(self, sql: SqlBuilder) -> str:
        return union(self.sets, sql)


@dataclass(frozen=True, eq=False)
class FromQuery:
    query: Query

    def __call__(self, sql: SqlBuilder) -> str:
        return compiled(self.query, sql)
