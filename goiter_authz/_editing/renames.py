"""Follows ``RenameModel`` in the actions that spell a model's name.

Django renames the content type, so targets and scopes need nothing.
"""

import re
from collections.abc import Iterator
from copy import copy
from typing import Any

from django.db import transaction
from django.db.migrations import RenameModel

from goiter_authz._editing import audit
from goiter_authz._policy.actions import ADD, CHANGE, DELETE, VIEW, permissions
from goiter_authz._tables import Role, RoleAccess
from goiter_authz._tables.audit import CHANGED
from goiter_authz._tables.refs import database, rows


def _renames(plan: Any) -> Iterator[tuple[str, str, str]]:
    for migration, backwards in plan or ():
        for operation in migration.operations[:: -1 if backwards else 1]:
            if isinstance(operation, RenameModel):
                old, new = (operation.old_name.lower(), operation.new_name.lower())[
                    :: -1 if backwards else 1
                ]
                yield migration.app_label, old, new


def after_migrate(using: str, plan: Any = None, apps: Any = None, **kwargs: Any) -> None:
    renames = list(_renames(plan))
    if not renames or using != database() or "goiter_authz" not in apps.app_configs:
        return

    def renamed(action: str) -> str:
        for app, old, new in renames:
            if found := re.fullmatch(rf"({app}\.)?(\w+)_{old}", str(action)):
                is_stock = (
                    found[2] in (VIEW, ADD, CHANGE, DELETE)
                    and f"{app}.{found[2]}_{old}" not in permissions()
                )
                if is_stock or f"{app}.{found[2]}_{new}" in permissions():
                    action = f"{found[1] or ''}{found[2]}_{new}"
        return action

    with transaction.atomic(using=using):
        for role in rows(Role):
            _change(role, actions=[renamed(each) for each in role.actions])
        used = rows(RoleAccess).values_list("action", flat=True).distinct()
        for rule in rows(RoleAccess).filter(action__in=[a for a in used if renamed(a) != a]):
            _change(rule, action=renamed(rule.action))


def _change(row: Any, **values: Any) -> None:
    """Not by save(), since a migration must not fail on a rule that was stale before."""
    before = copy(row)
    vars(row).update(values)
    if audit.state(row) == audit.state(before):
        return
    if isinstance(row, RoleAccess):
        is_taken = rows(RoleAccess).filter(digest=row._digest(), source=row.source).exists()
        values |= {} if is_taken else {"digest": row._digest()}
    rows(type(row)).filter(pk=row.pk).update(**values)
    audit.record(CHANGED, [row], [before])
