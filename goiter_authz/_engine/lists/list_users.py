"""Which users may do an action to one target?

This is a list of objects turned around: the target is fixed, everybody's rules on it are loaded,
and a rule reaches the users whom it names.
"""

from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import cast

from django.db.models import Q

from goiter_authz._core.allow_all import is_allow_all_active
from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.rule import Rule
from goiter_authz._core.rule_origins import Ownership
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.arguments import checked_action, require_action_name
from goiter_authz._engine.checks.child_requirements import child_requirements, could_reach_target
from goiter_authz._engine.checks.code_rules import (
    CodeRuleCall,
    matching_code_rules,
    reads_the_object,
)
from goiter_authz._engine.checks.requirements import (
    Reason,
    Requirement,
    requirements_for,
    resource_values,
    rules_for_who_can,
)
from goiter_authz._engine.lists.child_finders import CombinedFinder
from goiter_authz._engine.lists.filter_builder import ConditionalFinder, precedence_filter
from goiter_authz._engine.lists.same_context import only_in_same_context
from goiter_authz._engine.membership_filters import (
    users_named_by,
    users_with_flag,
    users_within_scopes,
)
from goiter_authz._engine.rules.conditions import ConditionEvaluator, EveryRow
from goiter_authz._engine.rules.loader import RuleLoader
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.code.annotations import ArgumentType, argument_type_of
from goiter_authz._languages.code.declarations import CodeRule
from goiter_authz._languages.conditions.paths import RESOURCE, USER
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS, RowFilter
from goiter_authz._sql.same_database import only_beside_policy


def permitted_users_filter(
    action: str, target: object, *, is_active: bool | None = True, superusers: bool = True
) -> Q:
    """A filter for the users whom a check of the action on the target would allow.

    The options are those of Django's ``with_perm``: ``is_active=None`` takes active and inactive
    users alike, and without ``superusers`` a superuser is listed only if a rule allows them.
    """
    require_action_name(action)
    if is_allow_all_active():
        return ALL_ROWS

    users = only_beside_policy(_users_allowed_by_rules(action, target), user_model())
    if superusers:
        users |= users_with_flag("is_superuser", True, default=False)
    if is_active is not None:
        users &= users_with_flag("is_active", is_active, default=True)
    return users


def _users_allowed_by_rules(action: str, target: object) -> Q:
    loader = RuleLoader(Snapshot())
    requirements = requirements_for(loader.snapshot, action, target, None)

    if requirements is Reason.UNREGISTERED and target is not None:
        # No stored rule can speak of this target, but a code rule can.
        model = target if isinstance(target, type) else target.__class__
        model_action = checked_action(action, None) or action
        call = CodeRuleCall(model_action, None, (model,))
        _refuse_code_rules(_code_rules_with_a_say(call, has_object=True))
    if isinstance(requirements, Reason):
        return NO_ROWS  # the check is refused before any rule is read

    filters = [_users_meeting(loader, requirement) for requirement in requirements]
    return only_in_same_context(reduce(and_, filters), loader.snapshot)


def _users_meeting(loader: RuleLoader, requirement: Requirement) -> Q:
    snapshot = loader.snapshot
    _refuse_code_rules(_code_rules_for(requirement))
    rules = rules_for_who_can(loader, requirement)
    finder = CombinedFinder(rules, _user_finder(snapshot, requirement, rules))

    for as_child in child_requirements(snapshot, requirement):
        code_denies = _code_rules_for(as_child)
        denies = rules_for_who_can(loader, as_child)
        if (code_denies or denies) and could_reach_target(snapshot, as_child):
            _refuse_code_rules(code_denies)
            finder.add_child(denies, _user_finder(snapshot, as_child, denies))

    config = requirement.config
    return precedence_filter(user_model(), config, finder.rules, (), finder, snapshot.now)


def _user_finder(
    snapshot: Snapshot, requirement: Requirement, rules: list[Rule]
) -> ConditionalFinder:
    value_sources = {USER: EveryRow, RESOURCE: resource_values(snapshot, requirement, rules)}
    conditions = ConditionEvaluator(snapshot, requirement.config, value_sources)
    return ConditionalFinder(UserFinder(snapshot, requirement), conditions)


def _code_rules_for(requirement: Requirement) -> list[CodeRule]:
    config = requirement.config
    target = () if config is None else (config.model,)
    call = CodeRuleCall(requirement.action, config, target, checked_as=requirement.checked_as)
    return _code_rules_with_a_say(call, has_object=requirement.obj is not None)


def _code_rules_with_a_say(call: CodeRuleCall, *, has_object: bool) -> list[CodeRule]:
    """The code rules that a check would ask. The call's target is a model, or is empty."""
    target_types = []
    if call.target:
        model = cast(type, call.target[0])
        target_types = [argument_type_of(model), ArgumentType(model)]  # the class, then an instance

    code_rules = []
    for match, _takes_fields in matching_code_rules(ArgumentType(user_model()), call, target_types):
        if reads_the_object(match) and not has_object and not match.rule.deny:
            continue  # an allow of single objects says nothing about the model as a whole
        code_rules.append(match.rule)
    return code_rules


def _refuse_code_rules(code_rules: list[CodeRule]) -> None:
    """Raise NotListable if there are any, since they would have to be run for each user."""
    if code_rules:
        raise NotListable(
            f"Users cannot be listed, since only Python can ask {code_rules[0]}. Limit its "
            "actions, or check each user with can()."
        )


@dataclass(slots=True)
class UserFinder:
    """Finds the users whom the rules on one target name."""

    snapshot: Snapshot
    requirement: Requirement

    def rows_reached_by(self, rules: list[Rule]) -> list[RowFilter]:
        ordinary_rules = []
        members_only_rules = []
        for rule in rules:
            if isinstance(rule.origin, Ownership) and rule.origin.owner.must_be_member:
                members_only_rules.append(rule)
            else:
                ordinary_rules.append(rule)

        row_filters = users_named_by(ordinary_rules)
        if members_only_rules:
            is_member = self._members_of_targets_tenants()
            for owners in users_named_by(members_only_rules):
                row_filters.append(RowFilter(owners.keys, is_member))
        return row_filters

    def _members_of_targets_tenants(self) -> Q:
        """The users whose ``AccessorGroups.tenants`` include a tenant of the target."""
        target = self.requirement.row  # only a stored row has owners
        # Not target.tenants. Each scope is read by itself, as AccessorGroups reads the scopes of a
        # user's groups, so that the two count the same scopes as tenants.
        tenants = []
        for scope, relations in self.snapshot.relations_at(target.scopes).items():
            is_tenant = scope in relations.home_tenants
            if is_tenant:
                tenants.append(scope)
        return users_within_scopes(tenants, self.snapshot.now)
