"""Quick answers for the commonest check: one action on a stored row, with no scope or fields.

When none of the ``STEPS`` is needed, ``evaluate`` comes down to precedence among the row's
rules. That answer is the same for every row that shares those rules, and for as long as they are
cached, so it is worked out once and kept with them. Everything else goes to ``evaluate``.

This module knows nothing of what the steps do, so a new step needs no change here.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import cast

from django.db.models import Model

from goiter_authz._core.model_config import get_model_config, key_or_none
from goiter_authz._core.precedence import deciding_rule, is_allow
from goiter_authz._core.registry import registry_listeners
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import checked_action, require_action_name
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.checks.requirements import is_about_row_itself, rules_naming_action
from goiter_authz._engine.checks.steps import STEPS, QuestionType
from goiter_authz._engine.rules.loader import cached_object_rules
from goiter_authz._engine.rules.object_rules import ObjectRules
from goiter_authz.models._references import is_beside_policy


def is_allowed(context: AccessorContext, action: str, target: object) -> bool:
    """The same as ``evaluate(context, action, target).allowed``."""
    require_action_name(action)
    if context.forced_decision is None:
        answer = _shared_answer_for_one(context, action, target)
        if answer is not None:
            return answer
    return evaluate(context, action, target).allowed


def are_allowed(context: AccessorContext, action: str, objects: Sequence[Model]) -> list[bool]:
    """``is_allowed`` for each object, in a number of queries that is fixed for each model."""
    require_action_name(action)
    shared_answers = _shared_answers_for_many(context, action, objects)
    if None not in shared_answers:
        return cast("list[bool]", shared_answers)

    if len(objects) > 1:
        prefetch_objects(context, objects, action)
    answers = []
    for obj, answer in zip(objects, shared_answers, strict=True):
        if answer is None:
            answer = evaluate(context, action, obj).allowed
        answers.append(answer)
    return answers


def _shared_answer_for_one(context: AccessorContext, action: str, target: object) -> bool | None:
    """The answer that the target's rules give by themselves. None means: ask ``evaluate``."""
    accessor_class: type = context.accessor.__class__
    target_class: type = target.__class__
    question_type = _plain_question_type(accessor_class, action, target_class)
    if question_type is None or question_type.config is None:
        return None
    config = question_type.config
    row = cast(Model, target)
    key = key_or_none(config, row.pk)
    if key is None or not is_beside_policy(row, context.snapshot.location):
        return None

    object_rules = cached_object_rules(context.snapshot, context.identity, config, key)
    if object_rules is None:
        object_rules = context.rules.for_objects(config, [key]).get(key)
    if object_rules is None:
        return None  # the row is not stored
    return _shared_answer(context, question_type, object_rules)


def _shared_answers_for_many(
    context: AccessorContext, action: str, objects: Sequence[Model]
) -> list[bool | None]:
    """Like ``_shared_answer_for_one``, with one read for all. They must be of one class."""
    no_answers: list[bool | None] = [None] * len(objects)
    classes = {obj.__class__ for obj in objects}
    if context.forced_decision is not None or len(classes) != 1:
        return no_answers
    accessor_class: type = context.accessor.__class__
    question_type = _plain_question_type(accessor_class, action, classes.pop())
    if question_type is None or question_type.config is None:
        return no_answers

    config = question_type.config
    keys = [key_or_none(config, obj.pk) for obj in objects]
    rules_by_key = context.rules.for_objects(config, [key for key in keys if key is not None])
    answers: list[bool | None] = []
    location = context.snapshot.location
    for obj, key in zip(objects, keys, strict=True):
        if key in rules_by_key and is_beside_policy(obj, location):
            answers.append(_shared_answer(context, question_type, rules_by_key[key]))
        else:
            answers.append(None)
    return answers


def _shared_answer(
    context: AccessorContext, question_type: QuestionType, object_rules: ObjectRules
) -> bool | None:
    """Precedence among a row's rules, remembered. None if any step is needed."""
    answers = object_rules.answers
    if question_type not in answers:
        config = question_type.config
        rules = rules_naming_action(object_rules, question_type.action, config)
        if any(step.is_needed(question_type, rules) for step in STEPS):
            answers[question_type] = None
        else:
            answers[question_type] = is_allow(deciding_rule(rules, (), config))
    return answers[question_type]


@lru_cache(maxsize=4096)
def _plain_question_type(
    accessor_class: type, action: str, object_class: type
) -> QuestionType | None:
    """The type of such a question, or None unless its one requirement is the row itself."""
    if not issubclass(object_class, Model):
        return None
    config = get_model_config(object_class)
    if config is None:
        return None
    model_action = checked_action(action, config)
    if not is_about_row_itself(model_action):
        return None
    return QuestionType(accessor_class, model_action, config, object_class)


# Answers are kept under the very QuestionType object. Dropping those objects when a model or a
# code rule is registered therefore puts every remembered answer out of reach.
registry_listeners.append(_plain_question_type.cache_clear)
