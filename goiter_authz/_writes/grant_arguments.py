"""Turns the arguments of ``grant``, ``deny`` and ``revoke`` into unsaved rules."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from django.db.models import Manager, Model

from goiter_authz._core.constants import Accessor, Audience, Everything, Omitted, Scope
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import Key
from goiter_authz._languages.limits import check_nesting
from goiter_authz._writes.rule_storage import RuleBatch
from goiter_authz._writes.validation.rules import clean_rule
from goiter_authz.models import Group, Role, RoleAccess
from goiter_authz.models._references import ref_to, saved_key
from goiter_authz.models._role_access import accessor_columns, target_columns

Holder: TypeAlias = Accessor | Model | Audience
Actions: TypeAlias = str | Role | Iterable[str | Role]
_Target: TypeAlias = Model | type[Model] | Everything
Targets: TypeAlias = _Target | Iterable[_Target]
Conditions: TypeAlias = Sequence[Mapping[str, object]]


class _TargetBatch(NamedTuple):
    """Objects of one model, or a single target of any other kind."""

    first: object
    keys: list[Key | None]


def build_rule_batches(
    accessor: Holder, actions: Actions, on: Targets, **terms: object
) -> list[RuleBatch]:
    """One rule for each action and target, with the objects of one model in one batch.

    ``terms`` are values for the rules' other fields. The scope is not set yet.
    """
    accessor_values = accessor_columns(accessor)
    action_values = [_action_columns(action) for action in as_list(actions)]
    if not action_values:
        raise PolicyError("No action was given. Name at least one, or a Role.")

    rule_batches = []
    for targets in _batch_targets(on):
        target_values = target_columns(targets.first)
        for action_value in action_values:
            sample = RoleAccess(**accessor_values, **action_value, **target_values, **terms)
            rule_batches.append(RuleBatch(sample, targets.keys))
    for batch in rule_batches:
        clean_rule(batch.sample)
    return rule_batches


def _action_columns(action: object) -> dict[str, object]:
    if isinstance(action, Role):
        return {"role_id": saved_key(action)}
    check_nesting("The list of actions", action)
    return {"action": action}


def _batch_targets(on: Targets) -> list[_TargetBatch]:
    target_batches: dict[object, _TargetBatch] = {}
    for target in as_list(on):
        batch_id: object
        key: Key | None
        if isinstance(target, Model) and not isinstance(target, Group):
            batch_id, key = ref_to(target)
        else:
            batch_id = id(target)  # it has not been checked yet, and may not be hashable
            key = None
        if batch_id not in target_batches:
            target_batches[batch_id] = _TargetBatch(target, [])
        target_batches[batch_id].keys.append(key)
    return list(target_batches.values())


def as_list(argument: object) -> list[object]:
    """Accept one value, an iterable of them, or a manager."""
    if isinstance(argument, Manager):
        return list(argument.all())
    if isinstance(argument, str | Model | type):
        return [argument]  # one value, even if it can be iterated
    if isinstance(argument, Iterable):
        return list(argument)
    return [argument]


def reject_none_scope(scope: Scope | Omitted | None) -> None:
    """An empty variable must not turn a rule for one tenant into a rule for all."""
    if scope is None:
        raise PolicyError("scope=None is not a scope. Pass an object, or authz.ROOT for all.")
