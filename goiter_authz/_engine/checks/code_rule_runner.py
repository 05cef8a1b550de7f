"""Calls the host's ``@rule`` and ``@query_rule`` functions, and checks what they return."""

from collections.abc import Collection, Hashable, Sequence

from django.db.models import Q

from goiter_authz._core.keys import Key, to_key
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.reentrancy import DENY_RULE_MARK, is_under_way_or_raise, under_way
from goiter_authz._engine.snapshot.field_values import rows_with_keys
from goiter_authz._languages.code.annotations import as_annotated
from goiter_authz._languages.code.declarations import CodeRule

# Stands for the result of a function that was not called, because it is already running.
_ALREADY_RUNNING = object()


def run_rule(
    context: AccessorContext, code_rule: CodeRule, action: object, targets: Sequence[object]
) -> bool:
    """Does a ``@rule`` function say yes to these elements of the target list?"""
    result = _call_function(context, code_rule, action, targets)
    if result is _ALREADY_RUNNING:
        return False
    if not isinstance(result, bool):
        raise TypeError(f"Expected True or False from {code_rule}, not {result!r:.80}.")
    return result


def query_rule_filter(context: AccessorContext, code_rule: CodeRule, action: object) -> Q | None:
    """The rows that a ``@query_rule`` reaches for this accessor. None means no rows."""
    if not isinstance(action, str):  # any other object is no safe key for the cache
        return _run_query_rule(context, code_rule, action)
    cache = context.snapshot.cache
    cache.may_read_any_table = True
    topic = _topic("query rule filter", context, code_rule, action)
    reader = context.snapshot.context
    row_filter, first_reader = cache.get_or_read(
        topic, lambda: (_run_query_rule(context, code_rule, action), reader)
    )
    reader.depend_on(first_reader)
    return row_filter


def keys_matching_query_rule(
    context: AccessorContext, code_rule: CodeRule, action: object, keys: list[Key]
) -> Collection[Key]:
    """Those of the keys whose stored rows a ``@query_rule`` reaches."""
    model = code_rule.model
    row_filter = query_rule_filter(context, code_rule, action)
    if model is None or row_filter is None:
        return ()

    def read(missing: list[Key]) -> dict[Key, bool]:
        rows = rows_with_keys(model, missing).filter(row_filter)
        return {to_key(model, pk): True for pk in rows.values_list("pk", flat=True)}

    if not isinstance(action, str):
        return read(keys)
    topic = _topic("query rule matches", context, code_rule, action)
    return context.snapshot.cache.get_or_read_many(topic, keys, read)


def _topic(
    name: str, context: AccessorContext, code_rule: CodeRule, action: str
) -> tuple[Hashable, ...]:
    """A function that is not told the action has one result for all actions."""
    action_taken = action if code_rule.action else None
    return (name, code_rule, context.answer_key, action_taken)


def _run_query_rule(context: AccessorContext, code_rule: CodeRule, action: object) -> Q | None:
    result = _call_function(context, code_rule, action, ())
    if result is None or result is _ALREADY_RUNNING:
        return None
    if not isinstance(result, Q):
        raise TypeError(f"Expected a Q or None from {code_rule}, not {result!r:.80}.")
    if _is_empty(result):
        raise ValueError(
            f"An empty Q() from {code_rule} would match every row. For none, return None."
        )
    return result


def _is_empty(row_filter: Q) -> bool:
    return all(isinstance(child, Q) and _is_empty(child) for child in row_filter.children)


def _call_function(
    context: AccessorContext, code_rule: CodeRule, action: object, targets: Sequence[object]
) -> object:
    # Checks notice their own re-entry, but a function can also come back to itself through a list.
    frame = (context.accessor, code_rule, action, tuple(targets))
    if is_under_way_or_raise(frame, action):
        return _ALREADY_RUNNING

    frames: list[object] = [frame]
    if code_rule.deny:
        frames.append(DENY_RULE_MARK)
    arguments = map(as_annotated, code_rule.targets, targets)
    with under_way(*frames), context.snapshot.context.including_inner_questions():
        if code_rule.action is None:
            return code_rule.function(context.accessor, *arguments)
        return code_rule.function(context.accessor, *arguments, action=action)
