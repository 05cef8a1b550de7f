"""Key sets: descriptions of sets of rows, from which the filters of lists are made.

Each class is a ``KeySet``. Called with a builder, it defines the common tables that it needs and
returns a SELECT of one column, ``k``. That is the host's own key column, and not our stored copy
of a key, so a set is exact under any collation.

They hold models and not ``ModelConfig`` objects, so that a queryset can be pickled.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from django.db.models import Model
from django.db.models.sql import Query

from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.registry import OwnerRelation, require_model_config
from goiter_authz._core.rule import Principal, Rule
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz._sql.builder import KeySet, SqlBuilder
from goiter_authz._sql.group_walks import (
    define_groups,
    define_groups_and_ancestors,
    define_groups_and_descendants,
    define_groups_of_rows,
    memberships_of_groups,
    memberships_of_user,
    rows_held_by_groups,
    user_auth_group_pairs,
)
from goiter_authz._sql.host_rows import (
    KeyedClause,
    join_host_row,
    prepare_keys,
    referenced_key,
    refers_to,
    relation_pairs,
    select_rows_with_keys,
    select_union_of_keys,
)
from goiter_authz._sql.rule_statements import (
    keys_by_kind,
    matches_patterns,
    principal_lookups,
    rule_index,
)
from goiter_authz._sql.scope_walks import (
    UpwardWalk,
    define_rows_in_scopes,
    select_policy_rows_scoped_to,
    select_rows_within_rule_scope,
)
from goiter_authz.models import Group, GroupMember, RoleAccess
from goiter_authz.models._references import key_column

# SQLite takes at most 500 terms in one UNION.
_MAX_TERMS_IN_UNION = 200


@dataclass(frozen=True, eq=False)
class RowsWithKeys:
    """The rows that have exactly these keys, however many there are."""

    model: type[Model]
    keys: Collection[Key]

    def __call__(self, sql: SqlBuilder) -> str:
        select = select_rows_with_keys(sql, self.model, self.keys)
        return select_union_of_keys(sql, self.model, [select])


@dataclass(frozen=True, eq=False)
class AllRows:
    """Every row of a model."""

    model: type[Model]

    def __call__(self, sql: SqlBuilder) -> str:
        select = f"SELECT {sql.pk_column(self.model)} FROM {sql.table(self.model)}"
        return select_union_of_keys(sql, self.model, [select])


@dataclass(frozen=True, eq=False)
class UnionOf:
    """The rows in any of several key sets.

    Planners serve a UNION by index, where they would scan the table for an OR of subqueries.
    """

    sets: Sequence[KeySet]

    def __call__(self, sql: SqlBuilder) -> str:
        if len(self.sets) == 1:
            return self.sets[0](sql)
        if len(self.sets) > _MAX_TERMS_IN_UNION:
            starts = range(0, len(self.sets), _MAX_TERMS_IN_UNION)
            batches = [UnionOf(self.sets[start : start + _MAX_TERMS_IN_UNION]) for start in starts]
            return UnionOf(batches)(sql)
        selects = [sql.select_key_set(key_set) for key_set in self.sets]
        return f"SELECT k FROM {sql.define_table(['k'], selects)}"


@dataclass(frozen=True, eq=False)
class FromQuery:
    """The keys that an ORM query of one column selects."""

    query: Query

    def __call__(self, sql: SqlBuilder) -> str:
        # The common table is there to name the column.
        table = sql.define_table(["k"], [sql.embed_query(self.query)])
        return f"SELECT k FROM {table}"


@dataclass(frozen=True, eq=False)
class RowsInScopes:
    """The rows that are, or lie in, one of the scopes."""

    model: type[Model]
    scopes: Collection[RowRef]

    def __call__(self, sql: SqlBuilder) -> str:
        table = define_rows_in_scopes(sql, require_model_config(self.model), self.scopes)
        if table is None:
            return select_union_of_keys(sql, self.model, [])
        return f"SELECT k FROM {table}"


@dataclass(frozen=True, eq=False)
class ScopesSharingRows:
    """The rows of ``model`` that contain a row of ``held`` which also lies in one of the scopes."""

    model: type[Model]
    held: type[Model]
    scopes: Collection[RowRef]

    def __call__(self, sql: SqlBuilder) -> str:
        # Walk down from the scopes to the held rows, and then up from those to the model.
        base_model = require_model_config(self.model).base_model
        held_config = require_model_config(self.held)
        held_rows = define_rows_in_scopes(sql, held_config, self.scopes)
        if held_rows is None:
            return select_union_of_keys(sql, self.model, [])
        walk = UpwardWalk(sql, toward=base_model)
        walk.define(held_config, f"SELECT k FROM {held_rows}")
        selects = [f"SELECT k FROM {table}" for table in walk.tables_of(base_model)]
        return select_union_of_keys(sql, self.model, selects)


@dataclass(frozen=True, eq=False)
class OwnedRows:
    """The rows whose owner, by one owner relation, has one of the keys."""

    model: type[Model]
    owner: OwnerRelation
    keys: Collection[Key]

    def __call__(self, sql: SqlBuilder) -> str:
        # SELECT e.authz_from FROM <row, owner> e WHERE e.authz_to IN <keys>
        #
        # The foreign key matches as the host's collation says, just as it does in a check.
        pairs = relation_pairs(sql, self.model, [self.owner.path])
        is_owner = sql.in_list("e.authz_to", prepare_keys(sql, self.owner.model, self.keys))
        select = f"SELECT e.authz_from FROM {pairs} e WHERE {is_owner}"
        return select_union_of_keys(sql, self.model, [select])


@dataclass(frozen=True, eq=False)
class RowsInGroups:
    """The rows that rules on groups apply to, given as pairs of group id and scope key.

    A row counts if the group, or one below it, holds the row, and the row lies in the scope.
    ``fence`` is the model of all the scopes, or None for ROOT.
    """

    model: type[Model]
    fence: type[Model] | None
    pairs: Collection[tuple[Key, Key]]

    def __call__(self, sql: SqlBuilder) -> str:
        # pairs(a, b)              the group ids and scope keys, as text
        # groups(rule_scope, grp)  those groups and their descendants, each with its rule's scope
        # then the rows that the groups hold, each tested against that scope
        config = require_model_config(self.model)
        database = sql.database
        pairs = sql.define_table(["a", "b"], [sql.select_text_rows(["a", "b"], self.pairs)])
        on = f"g.id = {database.text_as_key('p.a', Group)}"
        seed = f"SELECT p.b, g.id FROM {pairs} p {database.lookup_join(sql.table(Group), 'g', on)}"
        groups = define_groups_and_descendants(sql, [seed], ["rule_scope"])
        candidates = rows_held_by_groups(sql, config, groups)
        return select_rows_within_rule_scope(sql, config, candidates, self.fence, "p.rule_scope")


@dataclass(frozen=True, eq=False)
class NamedRows:
    """The rows that rules on single objects apply to, given as pairs of row key and scope key.

    A row counts if it lies in the scope. ``fence`` is the model of all the scopes, or None for
    ROOT.
    """

    model: type[Model]
    fence: type[Model] | None
    pairs: Collection[tuple[Key, Key]]

    def __call__(self, sql: SqlBuilder) -> str:
        # pairs(a, b)  the row keys and scope keys, as text
        # then the host's row for each a, tested against the scope b
        config = require_model_config(self.model)
        pairs = sql.define_table(["a", "b"], [sql.select_text_rows(["a", "b"], self.pairs)])
        row = join_host_row(sql, self.model, sql.database.text_as_key("p.a", self.model))
        candidates = KeyedClause(f"{pairs} p {row.clause}", row.key)
        return select_rows_within_rule_scope(sql, config, candidates, self.fence, "p.b")


@dataclass(frozen=True, eq=False)
class RowsWithObjectRules:
    """The rows that the principals' stored rules on single objects apply to.

    Each of ``rules`` has an ``ObjectRulePattern``, and they differ at most in action and priority.
    The stored rules that they stand for can be very many, and never leave the database.
    """

    model: type[Model]
    principals: Collection[Principal]
    rules: Sequence[Rule]

    def __call__(self, sql: SqlBuilder) -> str:
        # pairs(a, b) AS (
        #     SELECT <target key>, r.scope_id FROM <rules> r WHERE <the user's> AND <a pattern's>
        #     UNION <the same for each other kind of principal, each by its own index>
        # )
        # then the host's row for each a, tested against the scope b
        config = require_model_config(self.model)
        database = sql.database
        pattern = self.rules[0].pattern
        assert pattern is not None
        scope_model = pattern.scope_model

        target_key = referenced_key(sql, "r", "target", config.base_model)
        if scope_model is None:
            scope_key = "''"
        else:
            scope_key = database.trim_to_key_length("r.scope_id", scope_model)
        matches = matches_patterns(sql, config, self.rules)
        selects = []
        for index, lookup in principal_lookups(sql, keys_by_kind(self.principals)).items():
            rules = database.aliased(sql.table(RoleAccess), "r", index)
            selects.append(
                f"SELECT {target_key}, {scope_key} FROM {rules} WHERE {lookup} AND {matches}"
            )
        pairs = sql.define_table(["a", "b"], selects)

        row = join_host_row(sql, self.model, database.exact_key("p.a", self.model))
        candidates = KeyedClause(f"{pairs} p {row.clause}", row.key)
        return select_rows_within_rule_scope(sql, config, candidates, scope_model, "p.b")


@dataclass(frozen=True, eq=False)
class UsersInGroups:
    """The users in some groups.

    With ``recursive``, also those in the groups below them, and in any ``auth.Group`` that is a
    member.
    """

    groups: KeySet
    recursive: bool

    def __call__(self, sql: SqlBuilder) -> str:
        # SELECT m.user_id FROM <groups> p JOIN <memberships> m
        # UNION SELECT e.authz_from FROM <groups> p JOIN <memberships> m JOIN <user, auth.Group> e
        groups = define_groups(sql, self.groups, with_descendants=self.recursive)
        memberships = memberships_of_groups(sql, groups)
        selects = [f"SELECT m.user_id FROM {memberships} WHERE m.user_id IS NOT NULL"]
        if self.recursive and user_relation("groups"):
            join_users = sql.database.lookup_join(
                user_auth_group_pairs(sql), "e", "e.authz_to = m.auth_group_id"
            )
            selects.append(f"SELECT e.authz_from FROM {memberships} {join_users}")
        return select_union_of_keys(sql, user_model(), selects)


@dataclass(frozen=True, eq=False)
class UsersInAuthGroups:
    """The users in the ``auth.Group`` rows with these keys."""

    keys: Collection[Key]

    def __call__(self, sql: SqlBuilder) -> str:
        if not user_relation("groups"):
            return select_union_of_keys(sql, user_model(), [])
        in_groups = sql.in_list("e.authz_to", self.keys)
        select = f"SELECT e.authz_from FROM {user_auth_group_pairs(sql)} e WHERE {in_groups}"
        return select_union_of_keys(sql, user_model(), [select])


@dataclass(frozen=True, eq=False)
class AuthGroupsInGroups:
    """The ``auth.Group`` rows in some groups, and with ``recursive`` in the groups below them."""

    groups: KeySet
    recursive: bool

    def __call__(self, sql: SqlBuilder) -> str:
        groups = define_groups(sql, self.groups, with_descendants=self.recursive)
        memberships = memberships_of_groups(sql, groups)
        return f"SELECT m.auth_group_id AS k FROM {memberships} WHERE m.auth_group_id IS NOT NULL"


@dataclass(frozen=True, eq=False)
class ObjectsInGroups:
    """A model's rows in some groups, and with ``recursive`` in the groups below them."""

    model: type[Model]
    groups: KeySet
    recursive: bool

    def __call__(self, sql: SqlBuilder) -> str:
        # SELECT h.pk FROM <groups> p JOIN <memberships> m JOIN <model> h
        config = require_model_config(self.model)
        groups = define_groups(sql, self.groups, with_descendants=self.recursive)
        rows = rows_held_by_groups(sql, config, groups)
        return f"SELECT {rows.key} AS k FROM {rows.clause}"


@dataclass(frozen=True, eq=False)
class GroupClosure:
    """The groups with these keys, and their ancestors if ``up``, or else their descendants."""

    keys: Collection[Key]
    up: bool

    def __call__(self, sql: SqlBuilder) -> str:
        seed = select_rows_with_keys(sql, Group, self.keys)
        if self.up:
            groups = define_groups_and_ancestors(sql, [seed])
        else:
            groups = define_groups_and_descendants(sql, [seed])
        return f"SELECT grp AS k FROM {groups}"


@dataclass(frozen=True, eq=False)
class GroupsOfUser:
    """The groups that a user is in, directly or by an ``auth.Group``, and their ancestors."""

    user: Key

    def __call__(self, sql: SqlBuilder) -> str:
        seeds = [
            f"SELECT m.group_id FROM {memberships}"
            for memberships in memberships_of_user(sql, [self.user])
        ]
        return f"SELECT grp AS k FROM {define_groups_and_ancestors(sql, seeds)}"


@dataclass(frozen=True, eq=False)
class GroupsOfAuthGroup:
    """The groups that an ``auth.Group`` is in, and their ancestors."""

    key: Key

    def __call__(self, sql: SqlBuilder) -> str:
        seed = (
            f"SELECT m.group_id FROM {sql.table(GroupMember)} m "
            f"WHERE m.auth_group_id = {sql.parameter(self.key)} AND {sql.not_expired('m')}"
        )
        return f"SELECT grp AS k FROM {define_groups_and_ancestors(sql, [seed])}"


@dataclass(frozen=True, eq=False)
class GroupsOfObject:
    """The groups that hold a row, and their ancestors."""

    model: type[Model]
    key: Key

    def __call__(self, sql: SqlBuilder) -> str:
        row = sql.define_table(["k"], [select_rows_with_keys(sql, self.model, [self.key])])
        groups = define_groups_of_rows(sql, require_model_config(self.model), row)
        return f"SELECT grp AS k FROM {groups}"


@dataclass(frozen=True, eq=False)
class PolicyRowsScopedTo:
    """The rows of one of our own tables whose scope is one of these rows of ``model``.

    ``prefix`` says which pair of columns holds the scope: ``"scope"`` or ``"tenant"``.
    """

    table: type[Model]
    prefix: str
    model: type[Model]
    keys: KeySet

    def __call__(self, sql: SqlBuilder) -> str:
        # SELECT g.id FROM <scopes> p JOIN <table> g ON g.scope_id = <p.k as text> AND <its type>
        scopes = sql.define_table(["k"], [sql.select_key_set(self.keys)])
        config = require_model_config(self.model)
        select = select_policy_rows_scoped_to(sql, self.table, self.prefix, config, scopes)
        return select_union_of_keys(sql, self.table, [select])


@dataclass(frozen=True, eq=False)
class RulesOnRows:
    """The stored rules whose target is one of these rows of ``model``."""

    model: type[Model]
    keys: KeySet

    def __call__(self, sql: SqlBuilder) -> str:
        # SELECT r.id FROM <rows> p JOIN <rules> r ON <r's target is p.k>
        database = sql.database
        rows = sql.define_table(["k"], [sql.select_key_set(self.keys)])
        base_model = require_model_config(self.model).base_model
        on = refers_to(sql, "r", "target", base_model, "p.k") + database.lower_row_estimate("p.k")
        index = rule_index(key_column("target", base_model))
        join_rules = database.lookup_join(sql.table(RoleAccess), "r", on, index=index)
        return select_union_of_keys(sql, RoleAccess, [f"SELECT r.id FROM {rows} p {join_rules}"])
