"""Rules from rows that the ORM holds, where ``select_rules`` reads them by raw SQL."""

import json
from collections.abc import Sequence

from goiter_authz._core.rule import Rule
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.rule_rows import (
    NO_NAMES,
    RuleRow,
    models_named_by,
    rule_from_row,
)
from goiter_authz._sql.select_rules import select_role_actions
from goiter_authz.models import RoleAccess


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
