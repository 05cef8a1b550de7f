"""Finds the denies on a manager that the manager is entitled to lift.

Somebody who manages one invoice can aim denies at the administrator of the whole tenant. If each
deny counted while another was being lifted, two that overlap could never be removed. So all the
denies that the administrator could lift are set aside together, but only for lifting a deny.
"""

from django.db.models import Q, QuerySet

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.keys import RowRef
from goiter_authz._core.rule import Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.membership_filters import policy_rows_within
from goiter_authz._engine.wording.display_names import fetch_rows
from goiter_authz._sql.key_subquery import KeySubquery
from goiter_authz._writes.delegation.affected_rows import target_object
from goiter_authz._writes.delegation.holdings import Holdings
from goiter_authz._writes.delegation.rules_of_rows import readable_rules
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role_access import DENY


def liftable_denies(context: AccessorContext) -> list[Rule]:
    """The plain denies on the accessor that they could lift, were all of them gone together."""
    denies = _inside_managed_scopes(context, _plain_denies(_rules_naming(context)))
    while denies:
        holdings = Holdings(context.accessor, denies, without=denies)
        stuck = {deny for deny in denies if not holdings.manages_rule(deny)}
        stuck.update(deny for deny, _permission in holdings.missing_now(denies))
        stuck.update(deny for deny, _permission in holdings.missing_later(denies))
        if not stuck:
            break
        # Those count again, which may put others out of reach.
        denies = [deny for deny in denies if deny not in stuck]
    return denies


def ids_of_obscured_denies(context: AccessorContext, visible: QuerySet[RoleAccess]) -> list[int]:
    """The plain denies that a manager would see beside ``visible``, but for liftable ones."""
    may_cover_managing = Q(action__in=[ALL_ACTIONS, MANAGE_ACCESS]) | Q(role__isnull=False)
    own_denies = _plain_denies(_rules_naming(context).filter(may_cover_managing))
    if not any(_takes_manage_access(deny) for deny in own_denies):
        return []
    set_aside = liftable_denies(context)
    scopes = [deny.scope for deny in set_aside if _takes_manage_access(deny)]
    if not scopes:
        return []

    unseen = unfiltered(RoleAccess).exclude(pk__in=visible)
    if None not in scopes:
        tenants: set[RowRef] = set()
        for relations in context.snapshot.relations_at(scopes).values():
            tenants |= relations.outermost
        unseen = unseen.filter(pk__in=KeySubquery(policy_rows_within(RoleAccess, tenants)))

    denies = _plain_denies(unseen)
    holdings = Holdings(context.accessor, denies, without=set_aside)
    managed = [deny for deny in denies if holdings.manages_rule(deny)]
    return [deny.stored_id for deny in managed if deny.stored_id is not None]


def _takes_manage_access(deny: Rule) -> bool:
    return deny.names_action(MANAGE_ACCESS, None)


def _rules_naming(context: AccessorContext) -> QuerySet[RoleAccess]:
    names_accessor = Q(pk__in=[])
    for kind in ("user", "group", "auth_group", "audience"):
        names_accessor |= Q(**{f"{kind}__in": context.groups.keys_of(kind)})
    return unfiltered(RoleAccess).filter(names_accessor)


def _plain_denies(rules: QuerySet[RoleAccess]) -> list[Rule]:
    """A plain deny is a stored one with no conditions and no priority."""
    denies = rules.filter(effect=DENY, priority=0)
    return readable_rules(deny for deny in denies if not deny.conditions)


def _inside_managed_scopes(context: AccessorContext, denies: list[Rule]) -> list[Rule]:
    """The denies that lie in a scope which the accessor manages with every deny in force.

    So whoever has been shut out of a whole scope sets nothing aside there.
    """
    if not denies or evaluate(context, MANAGE_ACCESS).allowed:
        return denies
    places = {deny: (deny.scope, target_object(deny)) for deny in denies}
    relations = context.snapshot.relations_at(ref for refs in places.values() for ref in refs)
    enclosing: set[RowRef] = set()
    for place in relations.values():
        enclosing |= place.scopes

    scope_rows = fetch_rows(enclosing)
    prefetch_objects(context, scope_rows.values(), MANAGE_ACCESS)
    managed = set()
    for ref, row in scope_rows.items():
        if row is not None and evaluate(context, MANAGE_ACCESS, row).allowed:
            managed.add(ref)

    inside = []
    for deny, refs in places.items():
        if any(ref in relations and relations[ref].scopes & managed for ref in refs):
            inside.append(deny)
    return inside
