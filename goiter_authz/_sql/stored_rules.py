"""Rules from rows that the ORM holds or reads, where ``select_rules`` reads them by raw SQL."""

import json
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from datetime import datetime

from goiter_authz._core.rule import ON_MODEL, Principal, Rule
from goiter_authz._core.rule_origins import BuiltIn
from goiter_authz._sql.builder import Row, SqlBuilder
from goiter_authz._sql.rule_rows import (
    EMPTY_JSON_LIST,
    NO_NAMES,
    RuleRow,
    models_named_by,
    names_missing_model,
    rule_from_row,
)
from goiter_authz._sql.select_rules import select_role_actions
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role_access import ALLOW


def rules_from_rows(sql: SqlBuilder, rows: Sequence[RoleAccess]) -> list[Rule]:
    """Instances, saved or not, as the engine would read them, but without their accessors.

    This is for judging a write, so every instance gives a rule. One that was skipped because its
    model is gone could be removed by anybody.
    """
    actions_by_role = select_role_actions(sql, {row.role_id for row in rows if row.role_id})
    rule_rows = [_columns_of(row) for row in rows]
    models = models_named_by(rule_rows)
    rules = []
    for row in rule_rows:
        role_actions = actions_by_role[row.role_id] if row.role_id else NO_NAMES
        rules.append(rule_from_row(row, models, role_actions))
    return rules


def _columns_of(instance: RoleAccess) -> RuleRow:
    row = RuleRow(
        role_id=instance.role_id,
        action=instance.action,
        target_kind=instance.target_kind,
        target_type_id=instance.target_type_id,
        scope_type_id=instance.scope_type_id,
        effect=instance.effect,
        priority=instance.priority,
        fields=json.dumps(list(instance.fields)),
        conditions=json.dumps(instance.conditions or []),
        id=instance.pk or None,
        target_group_id=instance.target_group_id,
        scope_id=str(instance.scope_id),
        starts_at=instance.starts_at,
        expires_at=instance.expires_at,
    )
    # The ref has the key in its proper type, and raises if the object's model is gone.
    target = instance._target_ref
    if target is None:
        return row
    if isinstance(target.key, int):
        return row._replace(target_int=target.key)
    return row._replace(target_text=target.key)


def select_distinct_allows(principals: Collection[Principal], now: datetime) -> Iterator[Rule]:
    """Where the principals are allowed something at present, whatever it is.

    There is one rule for each distinct scope, model and conditions, however many objects and
    actions are granted there. Those three are all that the rules say: they have no actions.
    """
    rows = []
    for scope_type_id, scope_id, target_type_id, conditions in _distinct_allows(principals, now):
        rows.append(
            RuleRow(
                role_id=None,
                action="",
                target_kind=ON_MODEL,
                target_type_id=target_type_id,
                scope_type_id=scope_type_id,
                effect=ALLOW,
                priority=0,
                fields=EMPTY_JSON_LIST,
                conditions=json.dumps(conditions),
                scope_id=scope_id,
            )
        )
    models = models_named_by(rows)
    for row in rows:
        if not names_missing_model(row, models):
            rule = rule_from_row(row, models)
            yield replace(rule, actions=NO_NAMES, origin=BuiltIn("a stored rule"))


def _distinct_allows(principals: Collection[Principal], now: datetime) -> list[Row]:
    current_allows = (
        unfiltered(RoleAccess)
        .filter(effect=ALLOW)
        .exclude(starts_at__gt=now)
        .exclude(expires_at__lte=now)
        .values_list("scope_type", "scope_id", "target_type", "conditions")
    )
    # A UNION of one query for each kind of principal, since an index serves each but not their OR.
    querysets = []
    for kind in sorted({principal.kind for principal in principals}):
        keys = [principal.key for principal in principals if principal.kind == kind]
        querysets.append(current_allows.filter(**{f"{kind}__in": keys}))
    first, *others = querysets
    if others:
        return list(first.union(*others))
    return list(first.distinct())
