"""Turns a requirement into the same question about each child model that its target may be.

``rules/child_denies.py`` says why. Such a requirement has ``checked_as`` set, and yields only
denies.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from django.db.models import Model

from goiter_authz._core.actions import ADD
from goiter_authz._core.keys import Key
from goiter_authz._core.model_config import ModelConfig, key_or_none
from goiter_authz._engine.checks.requirements import Requirement, TargetKind
from goiter_authz._engine.rules.child_denies import action_on_child, may_have_rows_of_child
from goiter_authz._engine.snapshot.field_values import stored_rows
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.code.declarations import declared_code_rules


def child_requirements(snapshot: Snapshot, requirement: Requirement) -> list[Requirement]:
    """The requirements whose denies count for this one too."""
    config = requirement.config
    if config is None or not config.child_models or requirement.checked_as is not None:
        return []
    if requirement.kind is TargetKind.ROW:
        return _for_stored_row(snapshot, requirement, config)

    children: Sequence[ModelConfig]
    if requirement.obj is not None:
        # An instance that is being moved is judged by its own values, but is still a stored child.
        key = key_or_none(config, requirement.obj.pk)
        if key is None:
            return []
        children = snapshot.child_models(config, [key]).get(key, ())
    elif requirement.action == ADD:
        return []  # a new row is only the model that it is added as
    else:
        children = config.child_models
    return [_as_child(requirement, child) for child in children]


def could_reach_target(snapshot: Snapshot, child_requirement: Requirement) -> bool:
    """Do a child requirement's denies count? This can take a query, so ask only if it has any."""
    if child_requirement.kind is not TargetKind.WHOLE_MODEL:
        return True  # the one row is known to be such a child
    assert child_requirement.checked_as is not None and child_requirement.config is not None
    return may_have_rows_of_child(snapshot, child_requirement.checked_as, child_requirement.config)


def keys_by_child(
    snapshot: Snapshot, config: ModelConfig, keys: list[Key]
) -> dict[ModelConfig, list[Key]]:
    """For each child model, those of the rows that are such children."""
    child_keys = defaultdict(list)
    for key, children in snapshot.child_models(config, keys).items():
        for child in children:
            child_keys[child].append(key)
    return child_keys


def child_instances(snapshot: Snapshot, child: ModelConfig, keys: list[Key]) -> Mapping[Key, Model]:
    """The rows as instances of the child. They are read only if a deny in code may want them."""
    if any(code_rule.deny for code_rule in declared_code_rules):
        return stored_rows(snapshot, child.model, keys)
    return {}


def _for_stored_row(
    snapshot: Snapshot, requirement: Requirement, config: ModelConfig
) -> list[Requirement]:
    key = requirement.row.key
    requirements = []
    for child in snapshot.child_models(config, [key]).get(key, ()):
        row = snapshot.relations(child, [key]).get(key)
        if row is None:
            continue  # it was deleted between the two reads
        obj = child_instances(snapshot, child, [key]).get(key)
        requirements.append(_as_child(requirement, child)._replace(relations=(row,), obj=obj))
    return requirements


def _as_child(requirement: Requirement, child: ModelConfig) -> Requirement:
    action = action_on_child(requirement.action, child)
    return requirement._replace(
        action=action, config=child, obj=None, checked_as=requirement.config
    )
