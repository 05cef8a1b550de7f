"""Who may do this to that?"""

from functools import partial, reduce
from operator import and_

from django.db.models import Q

from goiter_authz._core.allow_all import is_allow_all_active
from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.rule import Rule
from goiter_authz._core.rule_origins import Ownership
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.arguments import checked_action
from goiter_authz._engine.checks.code_rules import CodeRuleCall, matching_code_rules
from goiter_authz._engine.checks.requirements import (
    Reason,
    Requirement,
    applicable_rules,
    requirements_for,
    resource_values,
)
from goiter_authz._engine.lists.filter_builder import narrow_by_conditions, precedence_filter
from goiter_authz._engine.membership_filters import (
    users_named_by,
    users_with_flag,
    users_within_scopes,
)
from goiter_authz._engine.rules.conditions import EveryRow, evaluate_conditions
from goiter_authz._engine.rules.loader import RuleLoader
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.code.annotations import ArgumentType, argument_type_of
from goiter_authz._languages.conditions.paths import RESOURCE, USER
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS, RowFilter


def permitted_users_filter(
    action: str, target: object, *, is_active: bool | None = True, superusers: bool = True
) -> Q:
    if is_allow_all_active():
        return ALL_ROWS
    loader = RuleLoader(Snapshot())
    asked = requirements_for(loader.snapshot, action, target, None)
    if asked is Reason.UNREGISTERED and target is not None:
        model = target if isinstance(target, type) else target.__class__
        _refuse_code(CodeRuleCall(checked_action(action, None) or action, None, (model,)))
    users = (
        NO_ROWS
        if isinstance(asked, Reason)
        else reduce(and_, [_by_rules(loader, p) for p in asked])
    )
    if superusers:
        users |= users_with_flag("is_superuser", True, default=False)
    return (
        users
        if is_active is None
        else users & users_with_flag("is_active", is_active, default=True)
    )


def _by_rules(loader: RuleLoader, part: Requirement) -> Q:
    def reaches(rules: list[Rule]) -> list[RowFilter]:
        bound = [
            r for r in rules if isinstance(r.origin, Ownership) and r.origin.owner.must_be_member
        ]
        found = users_named_by(list(set(rules) - set(bound)))
        if bound:
            at_home = _members_of_tenants(loader, part.places[0])
            found += [RowFilter(reach.keys, at_home) for reach in users_named_by(bound)]
        return found

    _refuse_code(
        CodeRuleCall(part.action, part.config, (part.config.model,) if part.config else ()),
        part.obj,
    )
    rules = applicable_rules(loader, part)
    sides = {USER: EveryRow, RESOURCE: resource_values(loader.snapshot, part, rules)}
    outcome = partial(evaluate_conditions, loader.snapshot, config=part.config, sides=sides)
    narrowed = partial(narrow_by_conditions, outcome=outcome, reaches=reaches)
    return precedence_filter(user_model(), part.config, rules, (), narrowed, loader.snapshot.now)


def _refuse_code(call: CodeRuleCall, obj: object = True) -> None:
    target = [
        shape
        for model in call.target
        if isinstance(model, type)
        for shape in (argument_type_of(model), ArgumentType(model))
    ]
    for (rule, _, stop), _ in matching_code_rules(ArgumentType(user_model()), call, target):
        if obj is not None or rule.deny or stop <= 1:
            raise NotListable(
                f"Users cannot be listed, since only Python can ask {rule}. Limit its actions, "
                "or check each user with can()."
            )


def _members_of_tenants(loader: RuleLoader, relations: ObjectRelations) -> Q:
    """The users whose ``Inquiry.tenants`` include a scope of this row."""
    tenants = [
        ref
        for ref, each in loader.snapshot.relations_at(relations.scopes).items()
        if ref in each.tenants
    ]
    return users_within_scopes(tenants, loader.snapshot.now)
