"""TODO."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from django.db.models.base import ModelBase

from goiter_authz._core.actions import ADD, IMPERSONATE
from goiter_authz._core.registry import (
    ModelConfig,
    get_model_config,
    key_or_none,
    registry_listeners,
)
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import checked_action
from goiter_authz._engine.checks.code_rules import CodeRuleCall, matching_code_rules
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._languages.code.annotations import ArgumentType, argument_type_of

_NONE: dict[Any, Any] = {}


def are_allowed(context: AccessorContext, action: str, objects: Sequence[Any]) -> list[bool]:
    """``judge`` with no fields or scope, where only the answers matter.

    A stored row's case can answer by itself, and remembers it for all the rows that share it.
    """
    answers: list[bool | None] = [None] * len(objects)
    model = objects[0].__class__ if objects else None
    way = context.forced_decision is None and _by_case(context.accessor.__class__, model, action)
    if way and all(obj.__class__ is model for obj in objects):
        config, word = way
        keys = [key_or_none(config, obj.pk) for obj in objects]
        cases = context.rules.for_objects(config, [key for key in keys if key is not None])
        answers = [cases[k].answer(word, config, context.now) if k in cases else None for k in keys]
    if None not in answers:
        return answers  # type: ignore[return-value]
    prefetch_objects(context, objects if len(objects) > 1 else (), action)
    return [
        evaluate(context, action, o).allowed if a is None else a
        for o, a in zip(objects, answers, strict=True)
    ]


def is_allowed(context: AccessorContext, action: str, target: Any) -> bool:
    """``each_allowed`` for one target, and quicker still once its case is read."""
    if context.forced_decision is None and (
        way := _by_case(context.accessor.__class__, target.__class__, action)
    ):
        config, word = way
        case = context.snapshot.cache.get(("cases", context.identity.cache_key, config), _NONE).get(
            key_or_none(config, target.pk)
        )
        if case is not None and (answer := case.answer(word, config, context.now)) is not None:
            return answer  # type: ignore[no-any-return]
    return are_allowed(context, action, [target])[0]


@lru_cache(maxsize=4096)
def _by_case(accessor: type, model: Any, action: str) -> tuple[ModelConfig, str] | None:
    """The config and the word, unless more than a row's own case bears on such a question."""
    config = get_model_config(model) if isinstance(model, ModelBase) else None  # type: ignore[arg-type]
    word = config and checked_action(action, config)
    if not config or not word or word in (ADD, IMPERSONATE):
        return None
    asked = matching_code_rules(
        ArgumentType(accessor),
        CodeRuleCall(word, config, ()),
        [argument_type_of(config.model), ArgumentType(model)],
    )
    return None if any(asked) else (config, word)


registry_listeners.append(_by_case.cache_clear)
