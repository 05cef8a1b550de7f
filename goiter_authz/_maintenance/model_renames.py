"""Keeps stored actions such as ``billing.view_invoice`` right when a migration renames the model.

Django renames the content type itself, so targets and scopes need nothing.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from typing import Any, NamedTuple

from django.apps.registry import Apps
from django.core.management import CommandError
from django.db import connections, transaction
from django.db.migrations import Migration, RenameModel
from django.db.migrations.loader import MigrationLoader

from goiter_authz._core.actions import declared_permissions
from goiter_authz._maintenance.lint import permission_names, stored_actions
from goiter_authz._writes.audit import audited_values, record_changes
from goiter_authz.models import Role, RoleAccess
from goiter_authz.models._audit_entry import CHANGED
from goiter_authz.models._references import policy_database, unfiltered

# Each migration of a run, and whether it is run backwards.
_Plan = Sequence[tuple[Migration, bool]]


class _ModelRename(NamedTuple):
    """The names are in lower case, as they are in a permission."""

    app_label: str
    old_name: str
    new_name: str

    def inverse(self) -> "_ModelRename":
        return _ModelRename(self.app_label, old_name=self.new_name, new_name=self.old_name)


def before_migrate(
    using: str, plan: _Plan | None = None, apps: Apps | None = None, **kwargs: Any
) -> None:
    """Receives pre_migrate. Stops before a rename that would change what a stored action means."""
    if plan is None:
        return
    renames = _renames_in(migration for migration, backwards in plan if not backwards)
    if not renames or not _has_policy_tables(using, apps):
        return
    problems = list(_changes_of_meaning(renames))
    if problems:
        raise CommandError("\n".join(["No migration was applied.", *problems]))


def _changes_of_meaning(renames: list[_ModelRename]) -> Iterator[str]:
    declared_names = permission_names()
    for where, action in stored_actions():
        new_action = _apply_renames(action, renames)
        if new_action != action and action in declared_names and new_action in declared_names:
            yield (
                f"{where}: {action!r} could now mean another model than {new_action!r} does. "
                "Store the permission that you mean, with its app label."
            )
        for rename in renames:
            # "approve" covers approve_invoice only while the model is called Invoice. If the
            # permission keeps its codename, the whole codename becomes the action.
            codename = f"{action}_{rename.old_name}"
            permission = f"{rename.app_label}.{codename}"
            if codename in declared_permissions().get(permission, {}).values():
                yield (
                    f"{where}: {action!r} would no longer cover {permission!r}. "
                    "Rename that permission along with its model."
                )


def after_migrate(
    using: str, plan: _Plan | None = None, apps: Apps | None = None, **kwargs: Any
) -> None:
    """Receives post_migrate. Rewrites the stored actions that spell a model's former name."""
    if plan is None or not _has_policy_tables(using, apps):
        return
    # Every rename so far, and not just this run's: a run that fails after one never gets here.
    applied_renames = _renames_in(_applied_migrations(using))
    reverted_renames = _reverted_renames(plan)
    if not applied_renames and not reverted_renames:
        return
    declared_names = permission_names()

    def current_spelling(action: str) -> str:
        # str(), because a role's JSON can hold anything.
        reverted = _apply_renames(str(action), reverted_renames)
        if reverted != action and (reverted in declared_names or action in declared_names):
            return reverted
        renamed = _apply_renames(str(action), applied_renames)
        if renamed in declared_names and action not in declared_names:
            return renamed
        return action

    with transaction.atomic(using=using):
        _rewrite_actions(current_spelling)


def _has_policy_tables(using: str, apps: Apps | None) -> bool:
    if using != policy_database() or apps is None:
        return False
    return "goiter_authz" in apps.app_configs


def _renames_in(migrations: Iterable[Migration]) -> list[_ModelRename]:
    renames = []
    for migration in migrations:
        for operation in migration.operations:
            if isinstance(operation, RenameModel):
                old_name = operation.old_name.lower()
                new_name = operation.new_name.lower()
                renames.append(_ModelRename(migration.app_label, old_name, new_name))
    return renames


def _reverted_renames(plan: _Plan) -> list[_ModelRename]:
    """The renames that a run undid, newest first, each leading from the new name to the old."""
    oldest_first = [migration for migration, backwards in reversed(plan) if backwards]
    return [rename.inverse() for rename in reversed(_renames_in(oldest_first))]


def _applied_migrations(using: str) -> list[Migration]:
    """The applied migrations, each after those that it depends on."""
    loader = MigrationLoader(connections[using])
    migrations: dict[tuple[str, str], Migration] = {}
    for leaf in loader.graph.leaf_nodes():
        for key in loader.graph.forwards_plan(leaf):
            migration = loader.graph.nodes[key]
            if migration is not None and key in loader.applied_migrations:
                migrations.setdefault(key, migration)
    return list(migrations.values())


def _apply_renames(action: str, renames: Iterable[_ModelRename]) -> str:
    """Follow the renames in ``app.verb_model`` or ``verb_model``. Other actions stay the same."""
    for rename in renames:
        match = re.fullmatch(rf"((?:{rename.app_label}\.)?\w+)_{rename.old_name}", action)
        if match:
            action = f"{match[1]}_{rename.new_name}"
    return action


def _rewrite_actions(current_spelling: Callable[[str], str]) -> None:
    for role in unfiltered(Role):
        _update_row(role, actions=[current_spelling(action) for action in role.actions])

    used_actions = unfiltered(RoleAccess).values_list("action", flat=True).distinct()
    outdated_actions = [action for action in used_actions if current_spelling(action) != action]
    for rule in unfiltered(RoleAccess).filter(action__in=outdated_actions):
        _update_row(rule, action=current_spelling(rule.action))


def _update_row(row: Role | RoleAccess, **values: object) -> None:
    """Store and audit the new values, if they differ.

    save() would validate the row, and a migration must not fail on a rule that was stale already.
    """
    before = copy(row)
    for name, value in values.items():
        setattr(row, name, value)
    if audited_values(row) == audited_values(before):
        return
    if isinstance(row, RoleAccess):
        # Digests are unique. If the rule has come to equal another, it keeps its old one.
        digest = row._digest()
        if not unfiltered(RoleAccess).filter(digest=digest, source=row.source).exists():
            values["digest"] = digest
    unfiltered(type(row)).filter(pk=row.pk).update(**values)
    record_changes(CHANGED, [row], [before])
