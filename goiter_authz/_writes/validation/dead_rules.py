"""Warns of, or refuses, a rule or a role that is about to be stored and can never apply."""

import json
from collections import defaultdict
from collections.abc import Collection, Sequence

from django.db.models import Model
from django.db.models.functions import Lower
from django.utils import timezone

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.policy_warnings import warn
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.dead_rules.diagnosis import (
    ActionUse,
    RoleFinder,
    find_problems,
    is_undeclared,
    report_problems,
)
from goiter_authz._languages.dead_rules.likely_slips import slips_in_conditions
from goiter_authz._writes.message_names import may_name_to_actor
from goiter_authz.models import Role, RoleAccess
from goiter_authz.models._references import model_for_content_type, unfiltered


def check_rows_can_apply(rows: Sequence[Model], previous_rows: Sequence[Model] = ()) -> None:
    """Check the rules and roles among these valid rows. ``previous_rows`` are those they replace.

    What was stored before is never refused, or a dead rule could not be mended bit by bit.
    """
    previous_by_key = {row.pk: row for row in previous_rows}
    new_uses = []
    old_uses = []
    for row in rows:
        previous = previous_by_key.get(row.pk)
        stored_uses = [] if previous is None else uses_in_row(previous)
        for use in uses_in_row(row):
            if use in stored_uses:
                old_uses.append(use)
            else:
                new_uses.append(use)

    find_role = stored_role_finder([*new_uses, *old_uses])
    report_problems(find_problems(new_uses, find_role))
    for problem in find_problems(old_uses, find_role):
        warn(problem)
    for row in rows:
        if isinstance(row, RoleAccess):
            for message in slips_in_rule(row):
                warn(message)
    if any(_has_expired(row) for row in rows if row.pk not in previous_by_key):
        warn("The rule's end lies in the past, so it will never apply. Check the date and zone.")


def check_row_can_apply(row: Model) -> None:
    """The same for one row that is being saved."""
    if not isinstance(row, Role | RoleAccess):
        return
    previous_rows = list(unfiltered(type(row)).filter(pk=row.pk)) if row.pk else []
    check_rows_can_apply([row], previous_rows)


def slips_in_rule(rule: RoleAccess) -> list[str]:
    """The warnings about a rule's conditions."""
    if not rule.conditions:
        return []
    (use,) = uses_in_row(rule)
    return slips_in_conditions(json.dumps(rule.conditions), use.config, use.action)


def _has_expired(row: Model) -> bool:
    if not isinstance(row, RoleAccess) or row.expires_at is None:
        return False
    return row.expires_at <= timezone.now()


def uses_in_row(row: Model) -> list[ActionUse]:
    """The action of a rule, or the actions of a role."""
    if isinstance(row, Role) and isinstance(row.actions, list):
        return [ActionUse(str(action), scope=_scope_of(row)) for action in row.actions]
    if isinstance(row, RoleAccess):
        model = model_for_content_type(row.target_type_id) if row.target_type_id else None
        config = get_model_config(model) if model else None
        return [ActionUse(row.action, config, row.target_kind, _scope_of(row))]
    return []


def _scope_of(row: Role | RoleAccess) -> RowRef | None:
    return None if _has_lost_its_scope(row) else row._scope_ref


def _has_lost_its_scope(row: Role | RoleAccess) -> bool:
    return row.scope_type_id is not None and model_for_content_type(row.scope_type_id) is None


def stored_role_finder(uses: Collection[ActionUse]) -> RoleFinder:
    """Finds the roles at ROOT, in a use's scope or around it, and so never another tenant's.

    A role that is hidden from the write's actor is not found, since they are shown the warning.
    It makes no query if all the actions are declared.
    """
    distinct_uses = {use._replace(where="") for use in uses}
    undeclared = [use for use in distinct_uses if is_undeclared(use)]
    roles_by_name = _roles_named({use.action for use in undeclared})
    scopes = [use.scope for use in undeclared if use.action.lower() in roles_by_name]
    relations = Snapshot(fresh=True).relations_at(scopes)

    def find_role(use: ActionUse) -> str | None:
        visible_scopes = {None, use.scope}
        if use.scope in relations and len(relations[use.scope].tenants) == 1:
            visible_scopes.update(relations[use.scope].scopes)
        for role in roles_by_name.get(use.action.lower(), ()):
            # A role may well be named after the one action that it holds.
            if role._scope_ref not in visible_scopes or use.action in role.actions:
                continue
            if may_name_to_actor(role):
                return str(role.name)
        return None

    return find_role


def _roles_named(names: Collection[str]) -> dict[str, list[Role]]:
    """The roles with these names in any letter case, by their name in lower case."""
    roles_by_name = defaultdict(list)
    roles = unfiltered(Role).annotate(lower_name=Lower("name")).order_by("pk")
    # SQLite lowers only ASCII letters, so the names are also looked for as they are.
    for batch in batches(list({*names, *(name.lower() for name in names)})):
        for role in roles.filter(lower_name__in=batch) | roles.filter(name__in=batch):
            if not _has_lost_its_scope(role):
                roles_by_name[role.name.lower()].append(role)
    return roles_by_name
