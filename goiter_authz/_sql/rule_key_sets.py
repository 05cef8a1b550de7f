"""Key sets of the rows that rules apply to, and of the policy's own rows."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from django.db.models import Model

from goiter_authz._core.keys import Key
from goiter_authz._core.model_config import require_model_config
from goiter_authz._core.rule import Principal, Rule
from goiter_authz._sql.builder import KeySet, SqlBuilder
from goiter_authz._sql.group_walks import define_groups_and_descendants, rows_held_by_groups
from goiter_authz._sql.host_rows import (
    KeyedClause,
    join_host_row,
    referenced_key,
    refers_to,
    select_union_of_keys,
)
from goiter_authz._sql.rule_statements import (
    keys_by_kind,
    matches_patterns,
    principal_lookups,
    rule_index,
)
from goiter_authz._sql.scope_walks import (
    SelectFromCandidates,
    select_policy_rows_scoped_to,
    select_rows_within_rule_scope,
)
from goiter_authz.models import Group, RoleAccess
from goiter_authz.models._references import key_column


@dataclass(frozen=True, eq=False)
class RowsInGroups:
    """The rows that rules on groups apply to, given as pairs of group id and scope key.

    A row counts if the group, or one below it, holds the row, and the row lies in the scope.
    ``scope_model`` is the model of all the scopes, or None for ROOT.
    """

    model: type[Model]
    scope_model: type[Model] | None
    pairs: Collection[tuple[Key, Key]]
    select: SelectFromCandidates = select_rows_within_rule_scope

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
        return self.select(sql, config, candidates, self.scope_model, "p.rule_scope")


@dataclass(frozen=True, eq=False)
class NamedRows:
    """The rows that rules on single objects apply to, given as pairs of row key and scope key.

    A row counts if it lies in the scope. ``scope_model`` is the model of all the scopes, or None
    for ROOT.
    """

    model: type[Model]
    scope_model: type[Model] | None
    pairs: Collection[tuple[Key, Key]]
    select: SelectFromCandidates = select_rows_within_rule_scope

    def __call__(self, sql: SqlBuilder) -> str:
        # pairs(a, b)  the row keys and scope keys, as text
        # then the host's row for each a, tested against the scope b
        config = require_model_config(self.model)
        pairs = sql.define_table(["a", "b"], [sql.select_text_rows(["a", "b"], self.pairs)])
        row = join_host_row(sql, self.model, sql.database.text_as_key("p.a", self.model))
        candidates = KeyedClause(f"{pairs} p {row.clause}", row.key)
        return self.select(sql, config, candidates, self.scope_model, "p.b")


@dataclass(frozen=True, eq=False)
class RowsWithObjectRules:
    """The rows that the principals' stored rules on single objects apply to.

    Each of ``rules`` has an ``ObjectRulePattern``, and they differ at most in action and priority.
    The stored rules that they stand for can be very many, and never leave the database.
    """

    model: type[Model]
    principals: Collection[Principal]
    rules: Sequence[Rule]
    select: SelectFromCandidates = select_rows_within_rule_scope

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
        return self.select(sql, config, candidates, scope_model, "p.b")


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
