"""Asks the code rules that deny a whole set of child rows, when the set is given as parents."""

from goiter_authz._core.model_config import key_or_none
from goiter_authz._core.rule import Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.child_requirements import child_instances, keys_by_child
from goiter_authz._engine.checks.code_rules import CodeRuleCall, code_denies_for_child_set
from goiter_authz._engine.rules.child_denies import action_on_child
from goiter_authz._languages.code.annotations import TargetSet


def child_denies_for_set(context: AccessorContext, call: CodeRuleCall) -> list[Rule]:
    """For a target such as ``(Bill, {first, second})``, the denies on its set of secret bills."""
    config = call.config
    if config is None or not config.child_models or len(call.target) < 2:
        return []
    _model, members, *further_elements = call.target
    if not isinstance(members, TargetSet):
        return []

    keys = []
    for member in members:
        if isinstance(member, config.model):
            key = key_or_none(config, member.pk)
            if key is not None:
                keys.append(key)

    denies = []
    for child, child_keys in keys_by_child(context.snapshot, config, keys).items():
        instances = child_instances(context.snapshot, child, child_keys)
        if not instances:
            continue
        action = call.action
        if isinstance(action, str):
            action = action_on_child(action, child)
        target = (child.model, TargetSet(instances.values()), *further_elements)
        child_call = call._replace(action=action, config=child, target=target, checked_as=config)
        denies += code_denies_for_child_set(context, call, child_call)
    return denies
