"""Asks the code rules, and turns each yes into a rule like any other."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

from django.db.models import Model, Q

from goiter_authz._core.actions import WITH_FIELDS
from goiter_authz._core.constants import ANY_FIELD, Fields
from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.keys import Key, to_key
from goiter_authz._core.registry import Entry, entry_for, key_of
from goiter_authz._core.rule import EVERYBODY, ON_EVERYTHING, AskedFields, Rule
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.snapshot import field_values as values
from goiter_authz._languages.code.annotations import Many, Shape, accepts, as_annotated, shape_of
from goiter_authz._languages.code.declarations import CodeRule, Match, declared, matches

_FIELDS = Shape(Fields)
_DENYING = object()
# The checks under way, and a mark wherever a deny rule was entered.
_stack: ContextVar[tuple[object, ...]] = ContextVar("goiter_authz_stack", default=())


class Call(NamedTuple):
    """A question as code rules see it. Fields follow the target, and ``extra`` follows them."""

    action: object
    entry: Entry | None
    target: tuple[object, ...]
    fields: AskedFields = ()
    extra: tuple[object, ...] = ()
    stored: bool = False  # its objects are to be judged by their rows


@dataclass(frozen=True)
class Queried:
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


def re_enters(inquiry: Inquiry, call: Call) -> bool:
    return _is_under_way((inquiry.accessor, call), call.action)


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


def concerning(
    accessor: Shape, call: Call, target: Sequence[Shape]
) -> Iterator[tuple[Match, bool]]:
    """The rules to ask, each with whether it takes the fields."""
    has_fields = call.fields is not ANY_FIELD and bool(call.fields)
    implied = call.entry and isinstance(call.action, str) and call.action in WITH_FIELDS
    slot = (_FIELDS,) if has_fields or (implied and target and not call.extra) else ()
    shapes = (*target, *slot, *map(shape_of, call.extra))
    for match in matches(accessor, shape_of(call.action), shapes):
        takes_fields = bool(slot) and match.stop > len(target)
        # A check that names no field is defeated by a deny on any, and helped by no such allow.
        if takes_fields and not (call.fields or match.rule.deny):
            continue
        if match.rule.speaks_of(call.action, call.entry, bool(target)):
            yield match, takes_fields


def _as_rule(code: CodeRule, fields: Sequence[str] = (), origin: object = None) -> Rule:
    terms: Any = {"deny": code.deny, "fields": frozenset(fields), "origin": origin or code}
    return Rule(EVERYBODY, frozenset(), ON_EVERYTHING, **terms)


def _run(inquiry: Inquiry, code: CodeRule, action: object, given: Sequence[object]) -> Any:
    arguments = map(as_annotated, code.targets, given)
    named = {} if code.action is None else {"action": action}
    frame = (inquiry.accessor, code, action, tuple(given))
    if _is_under_way(frame, action):  # by way of a list
        return None
    with _within(frame), _within(_DENYING if code.deny else None):
        result = code.function(inquiry.accessor, *arguments, **named)
    if not isinstance(result, Q | None if code.model else bool):
        wanted = "a Q or None" if code.model else "True or False"
        raise TypeError(f"Expected {wanted} from {code}, not {result!r:.80}.")
    if isinstance(result, Q) and _is_empty(result):
        raise ValueError(f"An empty Q() from {code} would match every row. For none, return None.")
    return result


def _is_empty(test: Q) -> bool:
    return all(isinstance(child, Q) and _is_empty(child) for child in test.children)


def _answers(inquiry: Inquiry, call: Call, match: Match, takes_fields: bool) -> list[Rule]:
    code, target = match.rule, call.target
    if call.stored and match.stop > isinstance(target[0] if target else None, type):
        target = tuple(_as_stored(inquiry, each) for each in target)
    named = () if call.fields is ANY_FIELD else call.fields

    def says_yes(names: Sequence[str]) -> bool:
        whole = (*target, *([Fields(*names)] if names else []), *call.extra)
        return bool(_run(inquiry, code, call.action, whole[match.start : match.stop]))

    if not takes_fields:
        return [_as_rule(code)] if says_yes(named) else []
    names = named or tuple(dict.fromkeys(call.entry.field_names.values() if call.entry else ()))
    if call.fields is not ANY_FIELD and says_yes(names):
        return [_as_rule(code, names)]
    singly = names if len(names) > 1 or call.fields is ANY_FIELD else ()
    found = [name for name in singly if says_yes([name])]
    return [_as_rule(code, found)] if found else []


def _as_stored(inquiry: Inquiry, element: object) -> object:
    if isinstance(element, Many):
        return Many(_as_stored(inquiry, each) for each in element)
    if isinstance(element, Model) and (key := _key(element)) is not None:
        return values.stored_rows(inquiry, element.__class__, [key]).get(key, element)
    return element


def _key(obj: Model) -> Key | None:
    entry = entry_for(obj.__class__)
    return key_of(entry, obj.pk) if entry else None


def _query(inquiry: Inquiry, code: CodeRule, action: object) -> Q | None:
    if not isinstance(action, str):
        return _run(inquiry, code, action, ())  # type: ignore[no-any-return]
    topic = ("query", code, inquiry.whose, action if code.action else None)
    inquiry.known.open_ended = True
    return inquiry.known.one(topic, lambda: _run(inquiry, code, action, ()))  # type: ignore[no-any-return]


def _matched(inquiry: Inquiry, code: CodeRule, action: object, keys: list[Key]) -> dict[Key, bool]:
    model, test = code.model, _query(inquiry, code, action)
    if model is None or test is None:
        return {}

    def read(missing: list[Key]) -> dict[Key, bool]:
        found = values.having_keys(model, missing).filter(test).values_list("pk", flat=True)
        return {to_key(model, key): True for key in found}

    if not isinstance(action, str):
        return read(keys)
    return inquiry.known.many(
        ("matched", code, inquiry.whose, action if code.action else None), keys, read
    )


def rules_for(inquiry: Inquiry, call: Call, row: Key | None = None, beyond: int = -1) -> list[Rule]:
    """The code rules that hold, of those that read the target list past the place ``beyond``.

    ``row`` is the key of the target's object, if that is stored.
    """
    found: list[Rule] = []
    accessor, shapes = shape_of(inquiry.accessor), [shape_of(each) for each in call.target]
    with _within((inquiry.accessor, call)):
        for match, takes_fields in concerning(accessor, call, shapes):
            code = match.rule
            if match.stop <= beyond:
                continue
            if not code.model:
                found += _answers(inquiry, call, match, takes_fields)
            elif row is not None:
                found += [_as_rule(code) for _ in _matched(inquiry, code, call.action, [row])]
            elif code.deny and _query(inquiry, code, call.action) is not None:
                found.append(_as_rule(code))  # SQL cannot clear a row that is not stored
    return found


def _about_rows(inquiry: Inquiry, call: Call) -> Iterator[tuple[Match, bool]]:
    """The rules that would be asked about each row of the target's model."""
    model: Any = call.target[0]
    return concerning(shape_of(inquiry.accessor), call, [shape_of(model), Shape(model)])


def rules_for_whole(inquiry: Inquiry, call: Call) -> list[Rule]:
    """For a model as a whole: its own rules, and each deny that could reach one of its rows."""
    found = rules_for(inquiry, call)
    with _within((inquiry.accessor, call)):
        for (code, _, stop), _ in _about_rows(inquiry, call):
            if (
                code.deny
                and stop > 1
                and not (code.model and not _query(inquiry, code, call.action))
            ):
                found.append(_as_rule(code))
    return found


def rules_for_list(inquiry: Inquiry, call: Call, hopeful: bool = False) -> list[Rule]:
    """If ``hopeful``, a rule that looks at the object is taken to allow, and never to deny."""
    found: list[Rule] = []
    for match, _ in _about_rows(inquiry, call):
        code = match.rule
        if code.model and call.entry:
            test = _query(inquiry, code, call.action)
            found += [] if test is None else [_as_rule(code, origin=Queried(code, test))]
        elif code.model:
            raise NotListable(f"There is no list: the model of {code} is not registered.")
        elif match.stop <= 1:
            found += _answers(inquiry, call, match, False)
        elif not hopeful:
            raise NotListable(
                f"There is no list, since {code} looks at the object. Write it as a query_rule, "
                "limit its actions, or check the objects with can_each()."
            )
        elif not code.deny:
            found.append(_as_rule(code))
    return found


def preload(inquiry: Inquiry, model: type[Model], keys: list[Key], action: str | None) -> None:
    """Read for many rows at once what the rules will ask about each."""
    entry = entry_for(model)
    shapes = (shape_of(model), Shape(model), _FIELDS)
    for code, _, stop in matches(shape_of(inquiry.accessor), None, shapes) if declared else ():
        if action is not None and not code.speaks_of(action, entry):
            continue
        if not code.model:
            values.stored_rows(inquiry, model, keys if stop > 1 else ())
            continue
        for word in [action] if action else code.words(entry):
            if code.action is None or accepts(code.action, shape_of(word)):
                _matched(inquiry, code, word, keys)
