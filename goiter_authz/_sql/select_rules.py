"""Reads stored rules, with the actions of their roles, in one statement.

These functions narrow the rules down by index. They do not look at actions, conditions or time
windows: whether a rule applies is for the engine to say. The SQL is in ``rule_statements``.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import TypeAlias

from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import Principal, Rule
from goiter_authz._sql.builder import Row, SqlBuilder
from goiter_authz._sql.placeholders import Arguments
from goiter_authz._sql.role_walks import actions_of_held_role, define_roles_and_included
from goiter_authz._sql.rule_rows import (
    NO_NAMES,
    RuleRow,
    models_named_by,
    names_missing_model,
    parse_names,
    rule_from_row,
)
from goiter_authz._sql.rule_statements import (
    build_allows,
    build_model_level_rules,
    build_rules_for_list,
    build_rules_for_objects,
    build_rules_naming,
    keys_by_kind,
)
from goiter_authz.models import Role

Principals: TypeAlias = Collection[Principal] | None
"""Whose rules to read. None is everybody's."""

_ROOT_SCOPE_ID = ""
_ID_POSITION = RuleRow._fields.index("id")


def select_rules_for_objects(
    sql: SqlBuilder,
    principals: Principals,
    config: ModelConfig | None,
    *,
    keys: Collection[Key] = (),
    groups: Collection[int] = (),
    scopes: Collection[RowRef] = (),
) -> list[Rule]:
    """The rules that may apply to some rows, given the groups and the scopes that they are in.

    It can return too many, since scopes are matched by key alone, but never too few.
    """
    principal_keys = keys_by_kind(principals or ())
    keys_as_text = [str(key) for key in keys]
    scope_ids = list({_ROOT_SCOPE_ID, *[str(scope.key) for scope in scopes]})
    # A row is also its own scope. Many rows get a lookup of their own for that, because the
    # lookup for each principal would otherwise repeat them all.
    if len(keys) == 1:
        scope_ids += keys_as_text

    has_keys = len(keys) > 0
    has_many_keys = len(keys) > 1
    has_groups = len(groups) > 0
    shape = (tuple(principal_keys), config, has_keys, has_many_keys, has_groups)
    arguments: Arguments = {
        **principal_keys,
        "scope_ids": scope_ids,
        "groups": groups,
        "keys": keys,
        "keys_as_text": keys_as_text,
    }
    return _to_rules(sql, sql.fetch_cached(build_rules_for_objects, shape, arguments))


def select_model_level_rules(
    sql: SqlBuilder, principals: Principals, config: ModelConfig
) -> list[Rule]:
    """The rules that bear on a model as a whole: the model-level ones, and every deny."""
    principal_keys = keys_by_kind(principals or ())
    shape = (tuple(principal_keys), config)
    return _to_rules(sql, sql.fetch_cached(build_model_level_rules, shape, principal_keys))


def select_rules_for_list(
    sql: SqlBuilder, principals: Principals, config: ModelConfig, *, as_patterns: bool = True
) -> list[Rule]:
    """The rules that may apply to any row of a model.

    Those on single objects can be very many. Unless ``as_patterns`` is false they stay in the
    database, and one rule with an ``ObjectRulePattern`` stands for all that are alike.
    """
    principal_keys = keys_by_kind(principals or ())
    shape = (tuple(principal_keys), config, as_patterns)
    return _to_rules(sql, sql.fetch_cached(build_rules_for_list, shape, principal_keys))


def select_allows(sql: SqlBuilder, principals: Principals) -> list[Rule]:
    """The allows on all models. Those on single objects come as patterns, as they do for a list."""
    principal_keys = keys_by_kind(principals or ())
    return _to_rules(sql, sql.fetch_cached(build_allows, (tuple(principal_keys),), principal_keys))


def select_rules_naming(sql: SqlBuilder, column: str, keys: Collection[int]) -> list[Rule]:
    """Everybody's rules that name one of these groups or roles in a column, such as ``role_id``."""
    return _to_rules(sql, sql.fetch_cached(build_rules_naming, (column,), {"keys": keys}))


def select_role_actions(sql: SqlBuilder, keys: Collection[int]) -> dict[int, frozenset[str]]:
    """The actions of each role, with those of the roles it includes. A missing role has none."""
    if not keys:
        return {}
    # Each role walks through those that it includes, carrying its own id as "named".
    seed = f"SELECT id, id FROM {sql.table(Role)} WHERE {sql.in_list('id', keys)}"
    walk = define_roles_and_included(sql, [seed], ["named"])
    statement = sql.with_tables(f"SELECT p.named, {actions_of_held_role(sql)} FROM {walk} p")

    actions_by_role = dict.fromkeys(keys, NO_NAMES)
    for role_id, actions in sql.fetch(statement):
        if actions:
            actions_by_role[role_id] |= parse_names(actions)
    return actions_by_role


def _to_rules(sql: SqlBuilder, result: Iterable[Row]) -> list[Rule]:
    """The rules in a statement's result, in order of id. It has a row for each role of each."""
    rows: dict[int, RuleRow] = {}
    pattern_ids = set()
    role_actions: dict[int, frozenset[str]] = defaultdict(frozenset)
    for *columns, is_pattern, actions in result:
        rule_id = columns[_ID_POSITION]
        if rule_id not in rows:
            rows[rule_id] = _with_datetimes(sql, RuleRow._make(columns))
        if is_pattern:
            pattern_ids.add(rule_id)
        if actions:
            role_actions[rule_id] |= parse_names(actions)

    models = models_named_by(rows.values())
    rules = []
    for rule_id in sorted(rows):
        row = rows[rule_id]
        if names_missing_model(row, models):
            continue
        actions = role_actions.get(rule_id, NO_NAMES)
        rules.append(rule_from_row(row, models, actions, as_pattern=rule_id in pattern_ids))
    return rules


def _with_datetimes(sql: SqlBuilder, row: RuleRow) -> RuleRow:
    """The row with its time window converted from whatever the driver returned."""
    if row.starts_at is None and row.expires_at is None:
        return row
    return row._replace(
        starts_at=sql.to_datetime(row.starts_at), expires_at=sql.to_datetime(row.expires_at)
    )
