"""What a question requires, whoever asks it, and which rules reach each requirement.

Checks and lists of users both start here, so that they read a question in the same way.
"""

from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple, TypeGuard

from django.db.models import Model

from goiter_authz._core.actions import ADD
from goiter_authz._core.constants import ROOT, Scope
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._core.rule import Rule
from goiter_authz._engine.arguments import checked_action, models_declaring
from goiter_authz._engine.checks.model_level import model_level_rules
from goiter_authz._engine.rules.child_denies import denies_added_by_child
from goiter_authz._engine.rules.conditions import UnknownRow, ValueSource, condition_paths
from goiter_authz._engine.rules.impersonation import (
    SUPERUSER_VETO,
    is_impersonation,
    limit_impersonation_of_user,
)
from goiter_authz._engine.rules.loader import RuleLoader
from goiter_authz._engine.snapshot.field_values import (
    preload_values,
    values_of_row,
    values_of_unsaved,
)
from goiter_authz._engine.snapshot.object_relations import ObjectRelations, innermost
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.code.declarations import declared_code_rules
from goiter_authz._languages.conditions.paths import RESOURCE
from goiter_authz.models._references import is_beside_policy


class Reason(Enum):
    """What settled a question. ``explain.py`` has a sentence for each."""

    RULES = auto()
    SUPERUSER = auto()
    INACTIVE = auto()
    UNREGISTERED = auto()
    OTHER_MODEL = auto()
    OTHER_DATABASE = auto()
    NO_ROW = auto()
    NO_SCOPE = auto()
    OUTSIDE_SCOPE = auto()
    KEY_TAKEN = auto()
    ALLOW_ALL = auto()
    EMPTY_SET = auto()


class TargetKind(Enum):
    ROW = auto()  # one stored row
    UNSAVED = auto()  # an instance, taken by its own values
    WHOLE_MODEL = auto()  # every row of a model, in a scope or everywhere
    NO_TARGET = auto()


class Requirement(NamedTuple):
    """One thing that must be allowed. A question is allowed when all its requirements are."""

    kind: TargetKind
    action: str
    config: ModelConfig | None
    # The stored rows that place the target. What they are depends on the kind:
    #
    #     ROW                       the row itself; read it as ``row``
    #     WHOLE_MODEL, NO_TARGET    the scope asked in, or none for ROOT; read it as ``asked_scope``
    #     UNSAVED                   the scopes that the instance would lie in directly
    relations: tuple[ObjectRelations, ...]
    obj: Model | None = None
    # Set if ``config`` is a child model, asked for its denies on behalf of this other model.
    checked_as: ModelConfig | None = None

    @property
    def row(self) -> ObjectRelations:
        """The stored row that a requirement of the kind ROW is about."""
        return self.relations[0]

    @property
    def asked_scope(self) -> ObjectRelations | None:
        """The scope that a question about a whole model or no target is asked in. None is ROOT."""
        return self.relations[0] if self.relations else None

    @property
    def scopes(self) -> frozenset[RowRef]:
        """Every scope that the target lies in."""
        scopes: set[RowRef] = set()
        for relations in self.relations:
            scopes |= relations.scopes
        return frozenset(scopes)


def requirements_for(
    snapshot: Snapshot, action: str, target: object, scope: Scope | None
) -> list[Requirement] | Reason:
    """The requirements of a question, or why it is refused before any rule is read."""
    asked_scope = None
    if scope is not None and scope is not ROOT:
        asked_scope = snapshot.relations_of(scope)
        if asked_scope is None:
            return Reason.NO_SCOPE
    if isinstance(target, Model):
        return _requirements_for_object(snapshot, action, target, asked_scope)

    scopes = () if asked_scope is None else (asked_scope,)
    if target is None:
        model_action = checked_action(action, None)
        if model_action is None:
            return _requirements_for_permission(action, scopes)
        return [Requirement(TargetKind.NO_TARGET, model_action, None, scopes)]

    if not (isinstance(target, type) and issubclass(target, Model)):
        raise TypeError(f"A target is an object, a model or None, not {target!r}.")
    config = get_model_config(target)
    if config is None:
        return Reason.UNREGISTERED
    model_action = checked_action(action, config)
    if model_action is None:
        return Reason.OTHER_MODEL
    return [Requirement(TargetKind.WHOLE_MODEL, model_action, config, scopes)]


def is_about_row_itself(model_action: str | None) -> TypeGuard[str]:
    """Asked of a stored row, is this action (from ``checked_action``) about that row alone?

    With ``add``, or another model's permission, the row stands for the scope to ask in.
    """
    return model_action is not None and model_action != ADD


def _requirements_for_object(
    snapshot: Snapshot, action: str, obj: Model, asked_scope: ObjectRelations | None
) -> list[Requirement] | Reason:
    config = get_model_config(obj.__class__)
    if config is None:
        return Reason.UNREGISTERED
    model_action = checked_action(action, config)
    if not is_beside_policy(obj, snapshot.location):
        return Reason.OTHER_DATABASE

    # Look even if the instance was never saved: it can carry a stored row's key, and overwrite it.
    row = snapshot.relations_of(obj)
    if row is None:
        if model_action is None or not obj._state.adding:
            return Reason.NO_ROW
        return requirements_for_unsaved(snapshot, model_action, config, obj, asked_scope)

    if asked_scope is not None and asked_scope.ref not in row.scopes:
        return Reason.OUTSIDE_SCOPE

    if model_action is None:
        # Another model's permission: "billing.view_invoice" on a project is about its invoices.
        return _requirements_for_permission(action, (row,))
    if model_action == ADD:
        if obj._state.adding:
            return Reason.KEY_TAKEN
        # "add" on a stored folder is about adding a folder inside it.
        return [Requirement(TargetKind.WHOLE_MODEL, ADD, config, (row,))]
    # Any other action is about the row itself.
    return [Requirement(TargetKind.ROW, model_action, config, (row,), obj)]


def _requirements_for_permission(
    permission: str, scopes: tuple[ObjectRelations, ...]
) -> list[Requirement] | Reason:
    """A name such as ``billing.view_invoice`` is about every row of each model that declares it."""
    requirements = [
        Requirement(TargetKind.WHOLE_MODEL, action, config, scopes)
        for config, action in models_declaring(permission)
    ]
    if not requirements:
        return Reason.UNREGISTERED
    return requirements


def requirements_for_unsaved(
    snapshot: Snapshot,
    action: str,
    config: ModelConfig,
    obj: Model,
    asked_scope: ObjectRelations | None,
) -> list[Requirement] | Reason:
    """The requirements for an instance, in the scopes that its own foreign keys lead to."""
    parents = []
    for parent in snapshot.placements(config, [obj])[0]:
        if parent is None:
            return Reason.NO_SCOPE
        parents.append(parent)

    if asked_scope and not any(asked_scope.ref in parent.scopes for parent in parents):
        if not _can_join_later(config, asked_scope):
            return Reason.OUTSIDE_SCOPE
        parents.append(asked_scope)  # it is going to be linked, or put in that scope's group
    return requirements_in_parents(action, config, obj, parents)


def requirements_in_parents(
    action: str, config: ModelConfig, obj: Model, parents: Sequence[ObjectRelations]
) -> list[Requirement]:
    """The requirements for an instance that is to lie directly in these scopes."""
    if action != ADD or not parents:
        return [Requirement(TargetKind.UNSAVED, action, config, tuple(parents), obj)]
    # A new row needs "add" in each of its innermost scopes.
    return [
        Requirement(TargetKind.UNSAVED, action, config, (parent,), obj)
        for parent in innermost(parents)
    ]


def _can_join_later(config: ModelConfig, scope: ObjectRelations) -> bool:
    """Can a row be put in this scope once it is saved?"""
    for relation in config.parent_relations:
        is_link = relation.is_many_to_many and not relation.is_on_child_model
        if (relation.is_via_group or is_link) and relation.config.base_model is scope.ref.model:
            return True
    return False


def rules_reaching(loader: RuleLoader, requirement: Requirement) -> list[Rule]:
    """The rules whose action, target and scope fit a requirement. The steps come after this."""
    config = requirement.config
    rules: Sequence[Rule]
    if config is None:
        rules = loader.for_no_target(requirement.scopes)
    elif requirement.kind is TargetKind.ROW:
        key = requirement.row.key
        rules = loader.for_objects(config, [key])[key]
    elif requirement.kind is TargetKind.WHOLE_MODEL:
        # Unlike the other branches, this one applies the time windows already, so that a deny
        # that is not in force costs no query.
        rules = [*loader.for_model(config), *loader.of_all_seats(requirement.scopes)]
        return model_level_rules(
            loader.snapshot,
            config,
            requirement.action,
            _rules_that_count(requirement, rules),
            requirement.asked_scope,
            expects_other_allows=requirement.checked_as is not None or _has_allow_functions(),
        )
    else:
        # No rule on a single object or on a group can name a row that is not stored.
        scopes = requirement.scopes
        rules = [*loader.for_model(config), *loader.of_all_seats(scopes)]
        rules = [rule for rule in rules if rule.is_model_level and rule.applies_in_scopes(scopes)]
    return _rules_that_count(requirement, rules)


def _rules_that_count(requirement: Requirement, rules: Iterable[Rule]) -> list[Rule]:
    """The rules about the requirement's action. For a child model, only the denies it adds."""
    config = requirement.config
    if config is None or requirement.checked_as is None:
        return rules_naming_action(rules, requirement.action, config)
    return denies_added_by_child(rules, requirement.action, config, requirement.checked_as)


def _has_allow_functions() -> bool:
    """Could a code rule allow a whole model? A query rule never does."""
    return any(not rule.deny and not rule.is_query_rule for rule in declared_code_rules)


def rules_naming_action(
    rules: Iterable[Rule], action: str, config: ModelConfig | None
) -> list[Rule]:
    """The rules that cover an action, whatever their time window. That is left to its step."""
    return [rule for rule in rules if rule.names_action(action, config)]


def limit_impersonation(
    loader: RuleLoader, requirement: Requirement, rules: list[Rule]
) -> list[Rule]:
    """The rules for ``impersonate`` on users, once the built-in limits are applied."""
    if loader.ignores_impersonation_limits or requirement.checked_as is not None:
        return rules
    if requirement.kind is TargetKind.ROW:
        return limit_impersonation_of_user(loader.snapshot, rules, requirement.row.key)
    return [*rules, SUPERUSER_VETO]  # "every user" would include the superusers


def rules_for_who_can(loader: RuleLoader, requirement: Requirement) -> list[Rule]:
    """The rules that apply if their conditions hold.

    ``who_can`` has no one accessor to take through the steps, so this does the part of their work
    that is the same for everybody.
    """
    now = loader.snapshot.now
    rules = [rule for rule in rules_reaching(loader, requirement) if rule.is_current(now)]
    if is_impersonation(requirement.action, requirement.config):
        return limit_impersonation(loader, requirement, rules)
    return rules


def resource_values(
    snapshot: Snapshot, requirement: Requirement, rules: Sequence[Rule]
) -> ValueSource:
    """Where the conditions of these rules find the values of ``resource``."""
    if requirement.kind is TargetKind.ROW:
        key = requirement.row.key
        preload_values(snapshot, condition_paths(rules, requirement.config, RESOURCE), [key])
        return lambda path: values_of_row(snapshot, path, key)
    obj = requirement.obj
    if obj is not None:
        return lambda path: values_of_unsaved(snapshot, path, obj)
    return UnknownRow
