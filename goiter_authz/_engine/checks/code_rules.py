"""Asks the code rules, and turns each yes into a rule like any other."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

from django.db.models import Model, Q

from goiter_authz._core.actions import FIELD_ACTIONS
from goiter_authz._core.constants import ANY_FIELD, Fields
from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.keys import Key, to_key
from goiter_authz._core.registry import ModelConfig, get_model_config, key_or_none
from goiter_authz._core.rule import EVERYBODY, ON_EVERYTHING, AskedFields, Rule
from goiter_authz._core.rule_origins import Origin
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.snapshot.field_values import rows_with_keys, stored_rows
from goiter_authz._languages.code.annotations import (
    ArgumentType,
    TargetSet,
    accepts,
    argument_type_of,
    as_annotated,
)
from goiter_authz._languages.code.declarations import (
    CodeRule,
    Match,
    declared_code_rules,
    rules_accepting,
)

_FIELDS = ArgumentType(Fields)
_DENYING = object()
# The checks under way, and a mark wherever a deny rule was entered.
_stack: ContextVar[tuple[object, ...]] = ContextVar("goiter_authz_stack", default=())


class CodeRuleCall(NamedTuple):
    """A question as code rules see it. Fields follow the target, and ``extra`` follows them."""

    action: object
    config: ModelConfig | None
    target: tuple[object, ...]
    fields: AskedFields = ()
    extra: tuple[object, ...] = ()
    stored: bool = False  # its objects are to be judged by their rows


@dataclass(frozen=True)
class QueryRuleOrigin(Origin):
    """The origin of a rule that reaches the rows of a ``Q``."""

    rule: CodeRule
    test: Q


@contextmanager
def _within(frame: object) -> Iterator[None]:
    token = _stack.set((*_stack.get(), frame))
    try:
        yield
    finally:
        _stack.reset(token)


def is_reentrant(context: AccessorContext, call: CodeRuleCall) -> bool:
    return _is_under_way((context.accessor, call), call.action)


def _is_under_way(frame: object, action: object) -> bool:
    stack = _stack.get()
    if frame not in stack:
        return False
    if _DENYING in stack[stack.index(frame) :]:
        raise RecursionError(
            f"A deny rule asks the very check that it is deciding ({action!r}), which has no "
            "safe answer."
        )
    return True


def matching_code_rules(
    accessor: ArgumentType, call: CodeRuleCall, target: Sequence[ArgumentType]
) -> Iterator[tuple[Match, bool]]:
    """The rules to ask, each with whether it takes the fields."""
    has_fields = call.fields is not ANY_FIELD and bool(call.fields)
    implied = call.config and isinstance(call.action, str) and call.action in FIELD_ACTIONS
    slot = (_FIELDS,) if has_fields or (implied and target and not call.extra) else ()
    shapes = (*target, *slot, *map(argument_type_of, call.extra))
    for match in rules_accepting(accessor, argument_type_of(call.action), shapes):
        takes_fields = bool(slot) and match.stop > len(target)
        # A check that names no field is defeated by a deny on any, and helped by no such allow.
        if takes_fields and not (call.fields or match.rule.deny):
            continue
        if match.rule.speaks_of(call.action, call.config, bool(target)):
            yield match, takes_fields


def _as_rule(code: CodeRule, fields: Sequence[str] = (), origin: Origin | None = None) -> Rule:
    terms: Any = {"deny": code.deny, "fields": frozenset(fields), "origin": origin or code}
    return Rule(EVERYBODY, frozenset(), ON_EVERYTHING, **terms)


def _run(context: AccessorContext, code: CodeRule, action: object, given: Sequence[object]) -> Any:
    arguments = map(as_annotated, code.targets, given)
    named = {} if code.action is None else {"action": action}
    frame = (context.accessor, code, action, tuple(given))
    if _is_under_way(frame, action):  # by way of a list
        return None
    with _within(frame), _within(_DENYING if code.deny else None):
        result = code.function(context.accessor, *arguments, **named)
    if not isinstance(result, Q | None if code.model else bool):
        wanted = "a Q or None" if code.model else "True or False"
        raise TypeError(f"Expected {wanted} from {code}, not {result!r:.80}.")
    if isinstance(result, Q) and _is_empty(result):
        raise ValueError(f"An empty Q() from {code} would match every row. For none, return None.")
    return result


def _is_empty(test: Q) -> bool:
    return all(isinstance(child, Q) and _is_empty(child) for child in test.children)


def _answers(
    context: AccessorContext, call: CodeRuleCall, match: Match, takes_fields: bool
) -> list[Rule]:
    code, target = match.rule, call.target
    if call.stored and match.stop > isinstance(target[0] if target else None, type):
        target = tuple(_as_stored(context, each) for each in target)
    named = () if call.fields is ANY_FIELD else call.fields

    def says_yes(names: Sequence[str]) -> bool:
        whole = (*target, *([Fields(*names)] if names else []), *call.extra)
        return bool(_run(context, code, call.action, whole[match.start : match.stop]))

    if not takes_fields:
        return [_as_rule(code)] if says_yes(named) else []
    names = named or tuple(dict.fromkeys(call.config.field_names.values() if call.config else ()))
    if call.fields is not ANY_FIELD and says_yes(names):
        return [_as_rule(code, names)]
    singly = names if len(names) > 1 or call.fields is ANY_FIELD else ()
    found = [name for name in singly if says_yes([name])]
    return [_as_rule(code, found)] if found else []


def _as_stored(context: AccessorContext, element: object) -> object:
    if isinstance(element, TargetSet):
        return TargetSet(_as_stored(context, each) for each in element)
    if isinstance(element, Model) and (key := _key(element)) is not None:
        return stored_rows(context.snapshot, element.__class__, [key]).get(key, element)
    return element


def _key(obj: Model) -> Key | None:
    config = get_model_config(obj.__class__)
    return key_or_none(config, obj.pk) if config else None


def _query(context: AccessorContext, code: CodeRule, action: object) -> Q | None:
    if not isinstance(action, str):
        return _run(context, code, action, ())  # type: ignore[no-any-return]
    topic = ("query", code, context.identity.cache_key, action if code.action else None)
    context.snapshot.cache.may_read_any_table = True
    return context.snapshot.cache.get_or_read(topic, lambda: _run(context, code, action, ()))  # type: ignore[no-any-return]


def _matched(
    context: AccessorContext, code: CodeRule, action: object, keys: list[Key]
) -> dict[Key, bool]:
    model, test = code.model, _query(context, code, action)
    if model is None or test is None:
        return {}

    def read(missing: list[Key]) -> dict[Key, bool]:
        found = rows_with_keys(model, missing).filter(test).values_list("pk", flat=True)
        return {to_key(model, key): True for key in found}

    if not isinstance(action, str):
        return read(keys)
    return context.snapshot.cache.get_or_read_many(
        ("matched", code, context.identity.cache_key, action if code.action else None), keys, read
    )


def code_rules_for_target(
    context: AccessorContext, call: CodeRuleCall, row: Key | None = None, beyond: int = -1
) -> list[Rule]:
    """The code rules that hold, of those that read the target list past the place ``beyond``.

    ``row`` is the key of the target's object, if that is stored.
    """
    found: list[Rule] = []
    accessor, shapes = (
        argument_type_of(context.accessor),
        [argument_type_of(each) for each in call.target],
    )
    with _within((context.accessor, call)):
        for match, takes_fields in matching_code_rules(accessor, call, shapes):
            code = match.rule
            if match.stop <= beyond:
                continue
            if not code.model:
                found += _answers(context, call, match, takes_fields)
            elif row is not None:
                found += [_as_rule(code) for _ in _matched(context, code, call.action, [row])]
            elif code.deny and _query(context, code, call.action) is not None:
                found.append(_as_rule(code))  # SQL cannot clear a row that is not stored
    return found


def _about_rows(context: AccessorContext, call: CodeRuleCall) -> Iterator[tuple[Match, bool]]:
    """The rules that would be asked about each row of the target's model."""
    model: Any = call.target[0]
    return matching_code_rules(
        argument_type_of(context.accessor), call, [argument_type_of(model), ArgumentType(model)]
    )


def code_rules_for_model(context: AccessorContext, call: CodeRuleCall) -> list[Rule]:
    """For a model as a whole: its own rules, and each deny that could reach one of its rows."""
    found = code_rules_for_target(context, call)
    with _within((context.accessor, call)):
        for (code, _, stop), _ in _about_rows(context, call):
            if (
                code.deny
                and stop > 1
                and not (code.model and not _query(context, code, call.action))
            ):
                found.append(_as_rule(code))
    return found


def code_rules_for_list(
    context: AccessorContext, call: CodeRuleCall, optimistic: bool = False
) -> list[Rule]:
    """If ``optimistic``, a rule that looks at the object is taken to allow, and never to deny."""
    found: list[Rule] = []
    for match, _ in _about_rows(context, call):
        code = match.rule
        if code.model and call.config:
            test = _query(context, code, call.action)
            found += [] if test is None else [_as_rule(code, origin=QueryRuleOrigin(code, test))]
        elif code.model:
            raise NotListable(f"There is no list: the model of {code} is not registered.")
        elif match.stop <= 1:
            found += _answers(context, call, match, False)
        elif not optimistic:
            raise NotListable(
                f"There is no list, since {code} looks at the object. Write it as a query_rule, "
                "limit its actions, or check the objects with can_each()."
            )
        elif not code.deny:
            found.append(_as_rule(code))
    return found


def preload_code_rules(
    context: AccessorContext, model: type[Model], keys: list[Key], action: str | None
) -> None:
    """Read for many rows at once what the rules will ask about each."""
    config = get_model_config(model)
    shapes = (argument_type_of(model), ArgumentType(model), _FIELDS)
    for code, _, stop in (
        rules_accepting(argument_type_of(context.accessor), None, shapes)
        if declared_code_rules
        else ()
    ):
        if action is not None and not code.speaks_of(action, config):
            continue
        if not code.model:
            stored_rows(context.snapshot, model, keys if stop > 1 else ())
            continue
        for word in [action] if action else code.words(config):
            if code.action is None or accepts(code.action, argument_type_of(word)):
                _matched(context, code, word, keys)
