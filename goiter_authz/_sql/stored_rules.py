"""TODO."""

import json
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime

from goiter_authz._core.rule import EVERYBODY, ON_MODEL, Principal, Rule
from goiter_authz._core.rule_origins import BuiltIn, StoredRow
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.select_rules import select_role_actions
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import model_for_content_type, stored_ref, unfiltered
from goiter_authz.models._role_access import ALLOW


def rules_from_rows(sql: SqlBuilder, rows: Sequence[RoleAccess]) -> list[Rule]:
    """Rows, saved or not, as the engine would read them. Their accessors do not matter here."""
    roles = select_role_actions(sql, {row.role_id for row in rows if row.role_id})
    return [
        Rule(
            EVERYBODY,
            roles[row.role_id] if row.role_id else frozenset([row.action]),
            row.target_kind,
            model_for_content_type(row.target_type_id) if row.target_type_id else None,
            ref.key if (ref := row._target_ref) else row.target_group_id,
            row._scope_ref,
            row.effect != ALLOW,
            row.priority,
            row.starts_at,
            row.expires_at,
            frozenset(row.fields),
            json.dumps(row.conditions) if row.conditions else "",
            StoredRow(row.pk) if row.pk else None,
        )
        for row in rows
    ]


def select_distinct_allows(principals: Collection[Principal], now: datetime) -> Iterator[Rule]:
    current = (
        unfiltered(RoleAccess)
        .filter(effect=ALLOW)
        .exclude(starts_at__gt=now)
        .exclude(expires_at__lte=now)
        .values_list("scope_type", "scope_id", "target_type", "conditions")
    )
    kinds = sorted({principal.kind for principal in principals})
    first, *others = (
        current.filter(**{f"{k}__in": [p.key for p in principals if p.kind == k]}) for k in kinds
    )
    for scope_type, key, target_type, tests in first.union(*others) if others else first.distinct():
        if all(model_for_content_type(each) for each in (scope_type, target_type) if each):
            yield Rule(
                EVERYBODY,
                frozenset(),
                ON_MODEL,
                model_for_content_type(target_type) if target_type else None,
                scope=stored_ref(scope_type, key) if scope_type else None,
                conditions="" if tests == [] else json.dumps(tests),
                origin=BuiltIn("a stored rule"),
            )
