"""The text of the statements that read stored rules. ``select_rules`` runs them.

Each ``build_...`` function is called once for each set of arguments, and its text is cached. So it
takes only what changes the text, and leaves named placeholders for the values. The keys of the
principals are placeholders named for their kind. No kinds at all means everybody's rules.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from goiter_authz._core.keys import Key
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import ON_EVERYTHING, ON_GROUP, ON_MODEL, ON_OBJECT, Principal, Rule
from goiter_authz._core.user_model import user_model
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.host_rows import prepare_keys
from goiter_authz._sql.placeholders import ListPlaceholder, Values
from goiter_authz._sql.role_walks import actions_of_held_role, define_roles_and_included
from goiter_authz._sql.rule_rows import SHARED_COLUMNS, RuleRow
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import key_column
from goiter_authz.models._role_access import ALLOW, DENY

_COLUMN_BY_PRINCIPAL_KIND = {
    "user": "user_id",
    "group": "group_id",
    "auth_group": "auth_group_id",
    "audience": "audience",
}
_JSON_COLUMNS = ("fields", "conditions")
_ALWAYS = "1 = 1"
_NO_INDEX = ""


class _Search(NamedTuple):
    """The rules ``r`` that any of the lookups finds, and that also meet the condition."""

    lookups: Mapping[str, str]  # conditions, by the name of the index that serves each
    condition: str


def rule_index(suffix: str) -> str:
    """The name of one of the indexes in ``RoleAccess.Meta``."""
    return f"authz_rule_by_{suffix}"


# Conditions on a rule r


def keys_by_kind(principals: Iterable[Principal]) -> dict[str, list[Key]]:
    """The keys of each kind that occurs. Kinds keep one order, as they are part of a cache key."""
    grouped: dict[str, list[Key]] = {kind: [] for kind in _COLUMN_BY_PRINCIPAL_KIND}
    for principal in principals:
        grouped[principal.kind].append(principal.key)
    return {kind: sorted(keys) for kind, keys in grouped.items() if keys}


def principal_lookups(sql: SqlBuilder, principal_keys: Mapping[str, Values]) -> dict[str, str]:
    """A condition for each kind of principal, by its index. No index serves their OR."""
    lookups = {}
    for kind, keys in principal_keys.items():
        if kind == "user":
            keys = prepare_keys(sql, user_model(), keys)
        lookups[rule_index(kind)] = sql.in_list(f"r.{_COLUMN_BY_PRINCIPAL_KIND[kind]}", keys)
    return lookups


def _lookups_for_kinds(sql: SqlBuilder, kinds: Sequence[str]) -> dict[str, str]:
    if not kinds:
        return {_NO_INDEX: _ALWAYS}
    # An accessor is at most one user, but may have many principals of the other kinds.
    placeholders = {kind: ListPlaceholder.named(kind, many=kind != "user") for kind in kinds}
    return principal_lookups(sql, placeholders)


def _target_kind_in(*target_kinds: str) -> str:
    literals = ", ".join(f"'{target_kind}'" for target_kind in target_kinds)
    return f"r.target_kind IN ({literals})"


def _concerns_model(sql: SqlBuilder, config: ModelConfig | None) -> str:
    """The rule is limited to no model, or to this one or one that it extends."""
    if config is None:
        return "r.target_type_id IS NULL"
    content_types = ", ".join(sql.content_type(model) for model in config.lineage)
    return f"(r.target_type_id IS NULL OR r.target_type_id IN ({content_types}))"


def matches_patterns(sql: SqlBuilder, config: ModelConfig, rules: Sequence[Rule]) -> str:
    """The condition that a stored rule is current, and is one that these patterns stand for.

    The patterns must differ in nothing but their action or role, and their priority.
    """
    first = rules[0]
    pattern = first.pattern
    assert pattern is not None
    if pattern.scope_model is None:
        has_scope_type = "r.scope_type_id IS NULL"
    else:
        has_scope_type = f"r.scope_type_id = {sql.content_type(pattern.scope_model)}"
    fields = sql.database.json_as_text(f"r.{sql.quote('fields')}")
    conditions = sql.database.json_as_text("r.conditions")
    alternatives = " OR ".join(_has_action_and_priority(sql, rule) for rule in rules)
    return " AND ".join(
        [
            f"r.target_kind = {sql.parameter(ON_OBJECT)}",
            f"r.effect = {sql.parameter(DENY if first.deny else ALLOW)}",
            f"r.target_type_id = {sql.content_type(config.base_model)}",
            has_scope_type,
            f"{fields} = {sql.parameter(pattern.fields)}",
            f"{conditions} = {sql.parameter(pattern.conditions)}",
            f"(r.starts_at IS NULL OR r.starts_at <= {sql.now()})",
            sql.not_expired("r"),
            f"({alternatives})",
        ]
    )


def _has_action_and_priority(sql: SqlBuilder, rule: Rule) -> str:
    assert rule.pattern is not None
    if rule.pattern.role:
        has_action = f"r.role_id = {sql.parameter(rule.pattern.role)}"
    else:
        has_action = f"r.action = {sql.parameter(rule.pattern.action)}"
    return f"(r.priority = {sql.parameter(rule.priority)} AND {has_action})"


# Statements


def build_rules_for_objects(
    sql: SqlBuilder,
    kinds: Sequence[str],
    config: ModelConfig | None,
    has_keys: bool,
    has_many_keys: bool,
    has_groups: bool,
) -> str:
    """Its placeholders are ``scope_ids``, ``groups``, ``keys`` and ``keys_as_text``."""
    by_principal = _lookups_for_kinds(sql, kinds)
    is_model_level = (
        f"{_target_kind_in(ON_EVERYTHING, ON_MODEL)} AND {_concerns_model(sql, config)}"
    )

    # Model-level rules are found by their principal, or by their scope if anybody's will do.
    in_scopes = sql.in_list("r.scope_id", ListPlaceholder.named("scope_ids"))
    lookups = by_principal if kinds else {rule_index("scope"): _ALWAYS}
    model_level = _Search(lookups, f"{is_model_level} AND {in_scopes}")

    # The others are found by their target, so that an accessor's other grants cost nothing.
    by_target = {}
    if has_groups:
        on_groups = sql.in_list("r.target_group_id", ListPlaceholder.named("groups"))
        by_target[rule_index("target_group")] = on_groups
    if config is not None and has_keys:
        column = key_column("target", config.base_model)
        content_type = sql.content_type(config.base_model)
        on_rows = sql.in_list(f"r.{column}", ListPlaceholder.named("keys", many=has_many_keys))
        by_target[rule_index(column)] = f"{on_rows} AND r.target_type_id = {content_type}"
        if has_many_keys:
            scoped_to_rows = sql.in_list("r.scope_id", ListPlaceholder.named("keys_as_text"))
            by_target[rule_index("scope")] = (
                f"{scoped_to_rows} AND r.scope_type_id = {content_type} AND {is_model_level}"
            )
    # CASE hides the principals from the planner, which might otherwise search by them.
    names_principal = f"CASE WHEN {' OR '.join(by_principal.values())} THEN 1 END = 1"
    return _build_statement(sql, [model_level, _Search(by_target, names_principal)])


def build_model_level_rules(sql: SqlBuilder, kinds: Sequence[str], config: ModelConfig) -> str:
    by_principal = _lookups_for_kinds(sql, kinds)
    concerns_model = _concerns_model(sql, config)
    is_model_level = _target_kind_in(ON_EVERYTHING, ON_MODEL)
    is_narrower_deny = f"{_target_kind_in(ON_GROUP, ON_OBJECT)} AND r.effect = 'deny'"
    searches = [
        _Search(by_principal, f"{is_model_level} AND {concerns_model}"),
        _Search(by_principal, f"{is_narrower_deny} AND {concerns_model}"),
    ]
    return _build_statement(sql, searches)


def build_rules_for_list(
    sql: SqlBuilder, kinds: Sequence[str], config: ModelConfig, as_patterns: bool
) -> str:
    by_principal = _lookups_for_kinds(sql, kinds)
    on_many_objects = _Search(
        by_principal,
        f"{_target_kind_in(ON_EVERYTHING, ON_MODEL, ON_GROUP)} AND {_concerns_model(sql, config)}",
    )
    content_type = sql.content_type(config.base_model)
    on_one_object = _Search(
        by_principal, f"{_target_kind_in(ON_OBJECT)} AND r.target_type_id = {content_type}"
    )
    if as_patterns:
        return _build_statement(sql, [on_many_objects], pattern_searches=[on_one_object])
    return _build_statement(sql, [on_many_objects, on_one_object])


def build_allows(sql: SqlBuilder, kinds: Sequence[str]) -> str:
    by_principal = _lookups_for_kinds(sql, kinds)
    is_allow = f"r.effect = '{ALLOW}'"
    on_many_objects = _Search(
        by_principal, f"{_target_kind_in(ON_EVERYTHING, ON_MODEL, ON_GROUP)} AND {is_allow}"
    )
    on_one_object = _Search(by_principal, f"{_target_kind_in(ON_OBJECT)} AND {is_allow}")
    return _build_statement(sql, [on_many_objects], pattern_searches=[on_one_object])


def build_rules_naming(sql: SqlBuilder, column: str) -> str:
    """Its placeholder is ``keys``."""
    index = rule_index(column.removesuffix("_id"))
    names_key = sql.in_list(f"r.{column}", ListPlaceholder.named("keys"))
    return _build_statement(sql, [_Search({index: names_key}, _ALWAYS)])


def _build_statement(
    sql: SqlBuilder, searches: Sequence[_Search], pattern_searches: Sequence[_Search] = ()
) -> str:
    # WITH RECURSIVE walk(id, is_pattern, held) AS (
    #     SELECT r.id, 0, r.role_id FROM <a search>
    #     UNION SELECT MIN(r.id), 1, r.role_id FROM <a pattern search> GROUP BY <shared columns>
    #     UNION <the roles that each held role includes>
    # )
    # SELECT <the columns of RuleRow>, p.is_pattern, <the actions of the role p.held>
    # FROM walk p JOIN <rules> r ON r.id = p.id
    #
    # So a rule comes once for each role that it holds, and roles need no second query. Of the
    # rules that a pattern search finds, one stands for all that share its columns.
    seeds = []
    for source in _from_clauses(sql, searches):
        seeds.append(f"SELECT r.id, 0, r.role_id FROM {source}")
    for source in _from_clauses(sql, pattern_searches):
        shared = _column_list(sql, SHARED_COLUMNS)
        seeds.append(f"SELECT MIN(r.id), 1, r.role_id FROM {source} GROUP BY {shared}")
    walk = define_roles_and_included(sql, seeds, ["id", "is_pattern"])
    join_rule = sql.database.lookup_join(sql.table(RoleAccess), "r", "r.id = p.id")
    columns = f"{_column_list(sql, RuleRow._fields)}, p.is_pattern, {actions_of_held_role(sql)}"
    return sql.with_tables(f"SELECT {columns} FROM {walk} p {join_rule}")


def _from_clauses(sql: SqlBuilder, searches: Sequence[_Search]) -> list[str]:
    """FROM clauses, with their WHEREs, that between them find what the searches do."""
    table = sql.table(RoleAccess)
    searches = [search for search in searches if search.lookups]
    if not searches:
        return []

    if sql.database.prefers_single_scan:
        alternatives = []
        for search in searches:
            any_lookup = " OR ".join(search.lookups.values())
            alternatives.append(f"(({any_lookup}) AND {search.condition})")
        return [f"{table} r WHERE {' OR '.join(alternatives)}"]

    clauses = []
    for search in searches:
        for index, lookup in search.lookups.items():
            rules = sql.database.aliased(table, "r", index)
            clauses.append(f"{rules} WHERE {lookup} AND {search.condition}")
    return clauses


def _column_list(sql: SqlBuilder, names: Sequence[str]) -> str:
    columns = []
    for name in names:
        column = f"r.{sql.quote(name)}"
        if name in _JSON_COLUMNS:
            column = sql.database.json_as_text(column)
        columns.append(column)
    return ", ".join(columns)
