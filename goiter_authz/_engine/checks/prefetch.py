"""TODO."""

from collections import defaultdict
from collections.abc import Iterable

from django.db.models import Model

from goiter_authz._core.registry import get_model_config, key_or_none
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import checked_action
from goiter_authz._engine.checks.code_rules import preload_code_rules
from goiter_authz._engine.rules.conditions import condition_paths
from goiter_authz._engine.rules.impersonation import is_impersonation, preload_impersonation
from goiter_authz._engine.snapshot.field_values import preload_values
from goiter_authz._languages.conditions.paths import RESOURCE


def prefetch_objects(
    context: AccessorContext, objects: Iterable[object], action: str | None = None
) -> None:
    """Read what checks on these objects need, in a number of queries fixed for each model."""
    if context.forced_decision is not None:
        return
    by_model: dict[type[Model], list[Model]] = defaultdict(list)
    for obj in objects:
        if isinstance(obj, Model):
            by_model[obj.__class__].append(obj)
    for model, instances in by_model.items():
        if (config := get_model_config(model)) is None:
            continue
        word = action and checked_action(action, config)
        keys = [key for obj in instances if (key := key_or_none(config, obj.pk)) is not None]
        cases = context.rules.for_objects(config, keys)
        rules = {rule for case in cases.values() for rule in case if rule.conditions}
        if rules := {rule for rule in rules if not word or rule.covers(word, config, context.now)}:
            preload_values(context.snapshot, condition_paths(rules, config, RESOURCE), list(cases))
            context.user_values.preload(rules, config)
        if word and is_impersonation(word, config):
            held = (r for c in cases.values() for r in c if r.covers(word, config, context.now))
            preload_impersonation(context.snapshot, held, list(cases))
        preload_code_rules(context, model, list(cases), word)
        if unsaved := [obj for obj in instances if obj._state.adding]:
            context.snapshot.placements(config, unsaved)
            context.rules.for_model(config)
