"""Follows ``RenameModel`` in the actions that spell a model's name.

Django renames the content type, so targets and scopes need nothing.
"""

import re
from collections.abc import Iterable
from copy import copy
from typing import Any

from django.core.management import CommandError
from django.db import connections, transaction
from django.db.migrations import RenameModel
from django.db.migrations.loader import MigrationLoader

from goiter_authz._core.actions import declared_permissions
from goiter_authz._maintenance.lint import permission_names, stored_actions
from goiter_authz._writes.audit import record_changes, state
from goiter_authz.models import Role, RoleAccess
from goiter_authz.models._audit_entry import CHANGED
from goiter_authz.models._references import policy_database, unfiltered

_Rename = tuple[str, str, str]  # the app, and the old and the new name of its model


def _renames(migrations: Iterable[Any]) -> list[_Rename]:
    return [
        (migration.app_label, operation.old_name.lower(), operation.new_name.lower())
        for migration in migrations
        for operation in migration.operations
        if isinstance(operation, RenameModel)
    ]


def _applied(using: str) -> list[Any]:
    loader = MigrationLoader(connections[using])
    graph: Any = loader.graph
    keys = dict.fromkeys(key for leaf in graph.leaf_nodes() for key in graph.forwards_plan(leaf))
    return [graph.nodes[key] for key in keys if key in loader.applied_migrations]


def _follow(action: str, renames: Iterable[_Rename]) -> str:
    for app, old, new in renames:
        if found := re.fullmatch(rf"((?:{app}\.)?\w+)_{old}", action):
            action = f"{found[1]}_{new}"
    return action


def _has_policy(using: str, plan: Any, apps: Any) -> bool:
    return plan is not None and using == policy_database() and "goiter_authz" in apps.app_configs


def before_migrate(using: str, plan: Any = None, apps: Any = None, **kwargs: Any) -> None:
    """Stop before a rename that would silently change what a stored action means."""
    renames = _renames(migration for migration, backwards in plan or () if not backwards)
    if not renames or not _has_policy(using, plan, apps):
        return
    declared, problems = permission_names(), []
    for where, action in stored_actions():
        new = _follow(action, renames)
        if new != action and {action, new} <= declared:
            problems.append(
                f"{where}: {action!r} could now mean another model than {new!r} does. "
                "Store the permission that you mean, with its app label."
            )
        for app, old, _ in renames:
            kept = f"{app}.{action}_{old}"
            if f"{action}_{old}" in declared_permissions().get(kept, {}).values():
                problems.append(
                    f"{where}: {action!r} would no longer cover {kept!r}. "
                    "Rename that permission along with its model."
                )
    if problems:
        raise CommandError("\n".join(["No migration was applied.", *problems]))


def after_migrate(using: str, plan: Any = None, apps: Any = None, **kwargs: Any) -> None:
    if not _has_policy(using, plan, apps):
        return
    # Every rename so far, since a run that fails after one never gets here.
    done = _renames(_applied(using))
    undone = _renames(migration for migration, backwards in plan[::-1] if backwards)
    undoing = [(app, new, old) for app, old, new in undone[::-1]]
    if not done and not undoing:
        return
    declared = permission_names()

    def renamed(action: str) -> str:
        old, new = _follow(str(action), undoing), _follow(str(action), done)
        if old != action and not declared.isdisjoint([old, action]):
            return old
        return new if new in declared and action not in declared else action

    with transaction.atomic(using=using):
        for role in unfiltered(Role):
            _change(role, actions=[renamed(each) for each in role.actions])
        used = unfiltered(RoleAccess).values_list("action", flat=True).distinct()
        for rule in unfiltered(RoleAccess).filter(action__in=[a for a in used if renamed(a) != a]):
            _change(rule, action=renamed(rule.action))


def _change(row: Any, **values: Any) -> None:
    """Not by save(), since a migration must not fail on a rule that was stale before."""
    before = copy(row)
    vars(row).update(values)
    if state(row) == state(before):
        return
    if isinstance(row, RoleAccess):
        is_taken = unfiltered(RoleAccess).filter(digest=row._digest(), source=row.source).exists()
        values |= {} if is_taken else {"digest": row._digest()}
    unfiltered(type(row)).filter(pk=row.pk).update(**values)
    record_changes(CHANGED, [row], [before])
