"""Warns when ``revoke()`` removes nothing although its caller meant to take something away."""

from collections.abc import Sequence

from django.db.models import Model, Q

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.constants import OMITTED, ROOT, Omitted, Scope
from goiter_authz._core.declared_actions import is_declared
from goiter_authz._core.keys import RowRef
from goiter_authz._core.policy_warnings import warn
from goiter_authz._core.rule import ON_EVERYTHING, ON_GROUP, ON_MODEL
from goiter_authz._engine.membership_filters import groups_containing
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.dead_rules.diagnosis import find_problems
from goiter_authz._writes.grant_arguments import Holder
from goiter_authz._writes.rule_storage import RuleBatch
from goiter_authz._writes.validation.dead_rules import stored_role_finder, uses_in_row
from goiter_authz.models import Group, RoleAccess
from goiter_authz.models._references import (
    model_for_content_type,
    ref_to,
    stored_ref,
    unfiltered,
)
from goiter_authz.models._role_access import accessor_columns


def warn_of_empty_revoke(
    accessor: Holder, rule_batches: Sequence[RuleBatch], scope: Scope | Omitted, effect: str
) -> None:
    """Call it after a revoke that matched no rule. Revoking the same thing twice stays quiet."""
    if not rule_batches:
        return
    if _has_overlapping_rules(accessor, rule_batches, scope, effect):
        # It names no rule, since the caller may be acting for a manager who cannot see them all.
        warn(
            "revoke() removed nothing, but other rules there still name this accessor or one of "
            "their groups. It removes only rules with exactly the accessor, action and target "
            "that it is given: '*' and EVERYTHING are no wildcards here. To shut someone out, "
            "use deny()."
        )

    # Only the spelling matters here, so the target and the scope are left out.
    uses = []
    for batch in rule_batches:
        uses += [use._replace(target_kind=None) for use in uses_in_row(batch.sample)]
    for problem in find_problems(uses, stored_role_finder(uses)):
        warn(f"revoke() removed nothing. {problem}")


def _has_overlapping_rules(
    accessor: Holder, rule_batches: Sequence[RuleBatch], scope: Scope | Omitted, effect: str
) -> bool:
    holders = Q(**accessor_columns(accessor))
    if isinstance(accessor, Model) and not isinstance(accessor, Group):
        holders |= Q(group__in=unfiltered(Group).filter(groups_containing(accessor)))

    # One batch is enough to catch a misunderstanding, and keeps the number of queries fixed.
    sample = rule_batches[0].sample
    actions = [batch.sample.action for batch in rule_batches]
    rules = unfiltered(RoleAccess).filter(
        holders, _overlapping_actions(actions), _overlapping_targets(sample), effect=effect
    )

    place = sample._target_ref
    if scope is not OMITTED and scope is not ROOT:
        place = ref_to(scope)
    if place is None:
        return rules.exists()

    rule_scopes = set()
    for type_id, key in rules.values_list("scope_type", "scope_id").distinct():
        if type_id is None:
            return True
        if model_for_content_type(type_id) is not None:
            rule_scopes.add(stored_ref(type_id, key))
    return _is_around_or_inside(rule_scopes, place)


def _overlapping_actions(actions: Sequence[str]) -> Q:
    for action in actions:
        if action == ALL_ACTIONS or not is_declared(action, None):
            return Q()  # '*', a role or a word that may be a slip: any action could be meant
    return Q(action__in=[*actions, ALL_ACTIONS]) | Q(role__isnull=False)


def _overlapping_targets(sample: RoleAccess) -> Q:
    if sample.target_kind == ON_EVERYTHING:
        return Q()
    if sample.target_kind == ON_GROUP:
        return Q(target_group=sample.target_group_id) | Q(target_kind=ON_EVERYTHING)

    overlapping = Q(target_kind=ON_EVERYTHING)
    if sample.target_kind == ON_MODEL:
        return overlapping | Q(target_type=sample.target_type_id)
    same_object = Q(target_int=sample.target_int, target_text=sample.target_text)
    overlapping |= Q(target_type=sample.target_type_id) & (same_object | Q(target_kind=ON_MODEL))
    return overlapping


def _is_around_or_inside(rule_scopes: set[RowRef], place: RowRef) -> bool:
    if not rule_scopes:
        return False
    relations = Snapshot(fresh=True).relations_at([place, *rule_scopes])
    if place in relations and not rule_scopes.isdisjoint(relations[place].scopes):
        return True
    return any(place in relations[ref].scopes for ref in rule_scopes if ref in relations)
