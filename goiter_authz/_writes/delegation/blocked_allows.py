"""What lifting a deny gives beyond what an allow of the same actions would.

A deny of "*" also covers ``manage_access``, ``impersonate`` and every action with no target. Nobody
holds all of those, so the actor is asked only for the ones that the deny is keeping from somebody:
the ones that an allow gives to a user whom the deny names.
"""

from collections.abc import Iterator
from typing import NamedTuple

from django.db.models import Model, Q

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import EXPLICIT_ONLY_ACTIONS, IMPERSONATE
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, all_model_configs, require_model_config
from goiter_authz._core.rule import ON_EVERYTHING, ON_OBJECT, Rule
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.model_level import can_contain
from goiter_authz._engine.membership_filters import policy_rows_within, users_named_by
from goiter_authz._engine.rules.impersonation import is_impersonation
from goiter_authz._engine.rules.loader import RuleLoader
from goiter_authz._engine.rules.seat_rules import rules_of_seats_within
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.wording.display_names import fetch_rows
from goiter_authz._sql.key_subquery import KeySubquery, pk_in
from goiter_authz._sql.select_rules import select_role_actions
from goiter_authz._writes.delegation.affected_rows import AffectedRows
from goiter_authz._writes.delegation.required_permissions import Permission, actions_without_target
from goiter_authz._writes.delegation.rules_of_rows import readable_rules
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role_access import ALLOW


class _Overlap(NamedTuple):
    """An allow, and the scope in which it meets a deny: the narrower of their two."""

    allow: Rule
    scope_ref: RowRef | None
    scope: Model | None


def permissions_behind_deny(
    context: AccessorContext, deny: Rule, rows: AffectedRows
) -> Iterator[tuple[Permission, Rule]]:
    """Each such permission that the deny covers, with an allow that gives it to somebody."""
    is_wildcard = ALL_ACTIONS in deny.actions
    if deny.fields or not (is_wildcard or deny.target_kind == ON_EVERYTHING):
        return
    overlaps = context.snapshot.cache.get_or_read(
        ("allows behind a deny", deny.scope), lambda: _overlapping_allows(context, deny.scope)
    )
    for overlap in overlaps:
        allow = overlap.allow
        if is_wildcard:
            for permission in _explicit_permissions(deny, overlap, rows):
                yield permission, allow
        if deny.target_kind == ON_EVERYTHING:
            for action in actions_without_target(allow):
                if action == IMPERSONATE:
                    continue  # it is only ever done to a user
                if deny.names_action(action, None):
                    yield Permission(action, None, overlap.scope, []), allow


def share_a_user(context: AccessorContext, deny: Rule, allow: Rule) -> bool:
    """Is there a user whom both rules name?"""

    def read() -> bool:
        users = unfiltered(user_model())
        for rule in (deny, allow):
            (named_users,) = users_named_by([rule])
            if named_users.keys is not None:
                users = users.filter(pk_in(named_users.keys))
        return users.exists()

    topic = ("share a user", deny.accessor, allow.accessor)
    return context.snapshot.cache.get_or_read(topic, read)


def _explicit_permissions(
    deny: Rule, overlap: _Overlap, rows: AffectedRows
) -> Iterator[Permission]:
    allow = overlap.allow
    if deny.target_kind == ON_OBJECT:
        if allow.target_kind == ON_OBJECT and allow.key != deny.key:
            return
        for obj in rows.objects_of(deny):
            for action in _explicit_actions(allow, require_model_config(type(obj))):
                yield Permission(action, obj, None, [])
        return

    for config in all_model_configs():
        if not deny.concerns_model(config):
            continue
        for action in _explicit_actions(allow, config):
            if overlap.scope_ref is None or can_contain(overlap.scope_ref, config, action):
                yield Permission(action, config.model, overlap.scope, [])


def _explicit_actions(allow: Rule, config: ModelConfig) -> list[str]:
    """Which of ``manage_access`` and ``impersonate`` an allow gives on a model."""
    if not allow.concerns_model(config):
        return []
    actions = [action for action in EXPLICIT_ONLY_ACTIONS if allow.names_action(action, config)]
    if IMPERSONATE in actions and not is_impersonation(IMPERSONATE, config):
        actions.remove(IMPERSONATE)  # it means nothing on other models
    return sorted(actions)


def _overlapping_allows(context: AccessorContext, deny_scope: RowRef | None) -> list[_Overlap]:
    """Everybody's allows whose scope lies around the deny's, or inside it."""
    snapshot = context.snapshot
    allows = _stored_allows_near(snapshot, deny_scope)
    allows += [rule for rule in RuleLoader(Snapshot(fresh=True)).from_stores() if not rule.deny]
    allows += _seat_allows_near(snapshot, deny_scope)
    scope_refs = [deny_scope, *(allow.scope for allow in allows)]
    relations = snapshot.relations_at(scope_refs)
    scope_rows = fetch_rows(relations)

    def lies_in(inner: RowRef | None, outer: RowRef | None) -> bool:
        return outer is None or (inner in relations and outer in relations[inner].scopes)

    overlaps = []
    for allow in allows:
        if allow.expires_at is not None and allow.expires_at <= snapshot.now:
            continue
        if lies_in(deny_scope, allow.scope):
            narrower = deny_scope
        elif lies_in(allow.scope, deny_scope):
            narrower = allow.scope
        else:
            continue
        scope = None if narrower is None else scope_rows.get(narrower)
        overlaps.append(_Overlap(allow, narrower, scope))
    return overlaps


def _seat_allows_near(snapshot: Snapshot, scope: RowRef | None) -> list[Rule]:
    """What the seats in the scope's tenants give. For ROOT, that is all seats."""
    tenants = None
    for relations in snapshot.relations_at([scope]).values():
        tenants = relations.outermost
    return rules_of_seats_within(snapshot, tenants)


def _stored_allows_near(snapshot: Snapshot, scope: RowRef | None) -> list[Rule]:
    """The allows at ROOT and in the scope's tenant that give something which "*" does not."""
    allows = unfiltered(RoleAccess).filter(effect=ALLOW)
    for relations in snapshot.relations_at([scope]).values():
        in_tenant = KeySubquery(policy_rows_within(RoleAccess, relations.outermost))
        allows = allows.filter(Q(scope_type=None) | Q(pk__in=in_tenant))

    role_ids = set(allows.filter(role__isnull=False).values_list("role", flat=True).distinct())
    actions_by_role = select_role_actions(snapshot.sql(), role_ids)
    explicit_roles = [pk for pk in role_ids if actions_by_role[pk] & EXPLICIT_ONLY_ACTIONS]
    is_explicit = Q(action__in=EXPLICIT_ONLY_ACTIONS) | Q(role__in=explicit_roles)
    return readable_rules(allows.filter(is_explicit | Q(target_kind=ON_EVERYTHING)))
