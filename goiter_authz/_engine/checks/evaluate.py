"""May this accessor do this to that?"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from django.db.models import Model
from django.db.models.base import ModelBase

from goiter_authz._core import allow_all as switches
from goiter_authz._core.actions import ADD, IMPERSONATE
from goiter_authz._core.constants import ANY_FIELD, FieldNames, Scope
from goiter_authz._core.registry import Entry, entry_for, key_of, on_change
from goiter_authz._core.rule import AskedFields, Rule, allows, deciding
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.checks import code_rules as code
from goiter_authz._engine.checks.code_rules import Call
from goiter_authz._engine.checks.requirements import (
    About,
    Part,
    Why,
    about_unsaved,
    applying,
    asked_fields,
    asked_word,
    given_fields,
    parts,
    resource_side,
)
from goiter_authz._engine.rules import conditions, impersonation
from goiter_authz._engine.snapshot import field_values as values
from goiter_authz._engine.snapshot.object_relations import Facts
from goiter_authz._languages.code.annotations import Shape, shape_of
from goiter_authz._languages.code.declarations import declared
from goiter_authz._languages.conditions.paths import RESOURCE, USER


class Verdict(NamedTuple):
    allowed: bool
    why: Why
    rule: Rule | None = None
    applied: Sequence[Rule] = ()
    part: Part | None = None
    unmet: Sequence[Rule] = ()  # they would apply, but for their conditions


# What a longer target list holds before its fields, and after them.
Around = tuple[tuple[object, ...], tuple[object, ...]]
# Stored rules name only words, so only '*' reaches an action that is some other object.
_UNNAMEABLE = "an object"
_NONE: dict[Any, Any] = {}


def settled(inquiry: Inquiry) -> Verdict | None:
    if inquiry.settled is None:
        return None
    if not inquiry.settled:
        return Verdict(False, Why.INACTIVE)
    return Verdict(True, Why.ALLOW_ALL if switches.allows_all() else Why.SUPERUSER)


def judge(
    inquiry: Inquiry,
    action: object,
    target: object = None,
    scope: Scope | None = None,
    fields: FieldNames = (),
    *,
    around: Around = ((), ()),
    granted: Sequence[Rule] = (),
) -> Verdict:
    """``granted`` is what held for a set that the target is in."""
    if verdict := settled(inquiry):
        return verdict
    asked = parts(inquiry, action if isinstance(action, str) else _UNNAMEABLE, target, scope)
    if asked is Why.UNREGISTERED and target is not None and declared:
        elements = (target,) if isinstance(target, type) else (target.__class__, target)
        names = asked_fields(given_fields(fields), None)
        verdict = by_code_alone(
            inquiry, Call(action, None, elements + around[0], names, around[1]), granted
        )
        return verdict if verdict.applied else Verdict(False, asked)
    return _weigh(inquiry, asked, fields, action, around, granted)


def each_allowed(inquiry: Inquiry, action: str, objects: Sequence[Any]) -> list[bool]:
    """``judge`` with no fields or scope, where only the answers matter.

    A stored row's case can answer by itself, and remembers it for all the rows that share it.
    """
    answers: list[bool | None] = [None] * len(objects)
    model = objects[0].__class__ if objects else None
    way = inquiry.settled is None and _by_case(inquiry.accessor.__class__, model, action)
    if way and all(obj.__class__ is model for obj in objects):
        entry, word = way
        keys = [key_of(entry, obj.pk) for obj in objects]
        cases = inquiry.cases(entry, [key for key in keys if key is not None])
        answers = [cases[k].answer(word, entry, inquiry.now) if k in cases else None for k in keys]
    if None not in answers:
        return answers  # type: ignore[return-value]
    load(inquiry, objects if len(objects) > 1 else (), action)
    return [
        judge(inquiry, action, o).allowed if a is None else a
        for o, a in zip(objects, answers, strict=True)
    ]


def is_allowed(inquiry: Inquiry, action: str, target: Any) -> bool:
    """``each_allowed`` for one target, and quicker still once its case is read."""
    if inquiry.settled is None and (
        way := _by_case(inquiry.accessor.__class__, target.__class__, action)
    ):
        entry, word = way
        case = inquiry.known.get(("cases", inquiry.whose, entry), _NONE).get(
            key_of(entry, target.pk)
        )
        if case is not None and (answer := case.answer(word, entry, inquiry.now)) is not None:
            return answer  # type: ignore[no-any-return]
    return each_allowed(inquiry, action, [target])[0]


@lru_cache(maxsize=4096)
def _by_case(accessor: type, model: Any, action: str) -> tuple[Entry, str] | None:
    """The entry and the word, unless more than a row's own case bears on such a question."""
    entry = entry_for(model) if isinstance(model, ModelBase) else None  # type: ignore[arg-type]
    word = entry and asked_word(action, entry)
    if not entry or not word or word in (ADD, IMPERSONATE):
        return None
    asked = code.concerning(
        Shape(accessor), Call(word, entry, ()), [shape_of(entry.model), Shape(model)]
    )
    return None if any(asked) else (entry, word)


on_change.append(_by_case.cache_clear)


def by_code_alone(inquiry: Inquiry, call: Call, granted: Sequence[Rule]) -> Verdict:
    """For a target that no stored rule can name."""
    if isinstance(call.action, str):
        call = call._replace(action=asked_word(call.action, None) or call.action)
    rules = list(granted)
    if not code.re_enters(inquiry, call):
        is_model = len(call.target) == 1 and isinstance(call.target[0], ModelBase)
        rules += (code.rules_for_whole if is_model else code.rules_for)(inquiry, call)
    rule = deciding(rules, call.fields, None)
    return Verdict(allows(rule), Why.RULES, rule, rules)


def may_place(
    inquiry: Inquiry, word: str, entry: Entry, obj: Model, place: Facts | None, fields: FieldNames
) -> bool:
    """Judge an instance by its own values, as a new row, even if it is stored."""
    if inquiry.settled is not None:
        return inquiry.settled
    asked = about_unsaved(inquiry, word, entry, obj, (place,) if place else ())
    return _weigh(inquiry, asked, fields, word).allowed


def _weigh(
    inquiry: Inquiry,
    asked: list[Part] | Why,
    fields: FieldNames,
    action: object,
    around: Around = ((), ()),
    granted: Sequence[Rule] = (),
) -> Verdict:
    if isinstance(asked, Why):
        return Verdict(False, asked)
    given = given_fields(fields)
    for part in asked:
        names = asked_fields(given, part.entry)
        rules, unmet = _holding(inquiry, part)
        rules += granted
        if declared:
            call = _call(part, action, names, around)
            if code.re_enters(inquiry, call):
                rules = [rule for rule in rules if rule.deny or rule in granted]
            else:
                rules += _from_code(inquiry, part, call)
        rule = deciding(rules, names, part.entry)
        if not allows(rule):
            break
    return Verdict(allows(rule), Why.RULES, rule, rules, part, unmet)


def _holding(inquiry: Inquiry, part: Part) -> tuple[list[Rule], list[Rule]]:
    rules = applying(inquiry, part)
    if not any(rule.conditions for rule in rules):
        return rules, []
    inquiry.preload_values(rules, part.entry)
    sides = {USER: inquiry.values, RESOURCE: resource_side(inquiry, part, rules)}
    sorted_out: tuple[list[Rule], list[Rule]] = ([], [])
    for rule in rules:
        sorted_out[not conditions.outcome(inquiry, rule, part.entry, sides)].append(rule)
    return sorted_out


def _call(part: Part, action: object, names: AskedFields, around: Around) -> Call:
    target: tuple[object, ...] = (part.entry.model,) if part.entry else ()
    if part.obj is not None:
        target += (part.obj,)
    word = part.word if isinstance(action, str) else action
    return Call(word, part.entry, target + around[0], names, around[1], part.about is About.ROW)


def _from_code(inquiry: Inquiry, part: Part, call: Call) -> list[Rule]:
    if part.about is About.WHOLE_MODEL:
        return code.rules_for_whole(inquiry, call)
    return code.rules_for(inquiry, call, part.places[0].ref.key if call.stored else None)


def permitted_fields(inquiry: Inquiry, action: str, obj: Model) -> frozenset[str]:
    meta = obj._meta
    names = frozenset(field.name for field in (*meta.fields, *meta.many_to_many))
    verdict = judge(inquiry, action, obj, None, ANY_FIELD)
    if not verdict.allowed or verdict.part is None:
        return names if verdict.allowed else frozenset()
    entry = verdict.part.entry
    if entry is None or not isinstance(obj, entry.model):
        raise TypeError(f"{action!r} is about another model, so {meta.label} has no fields for it.")
    if verdict.part.about is not About.ROW:  # each of several scopes may allow other fields
        return frozenset(
            name for name in names if judge(inquiry, action, obj, None, [name]).allowed
        )
    if not any(rule.fields for rule in verdict.applied):
        return names
    return frozenset(name for name in names if allows(deciding(verdict.applied, (name,), entry)))


def load(inquiry: Inquiry, objects: Iterable[object], action: str | None = None) -> None:
    """Read what checks on these objects need, in a number of queries fixed for each model."""
    if inquiry.settled is not None:
        return
    by_model: dict[type[Model], list[Model]] = defaultdict(list)
    for obj in objects:
        if isinstance(obj, Model):
            by_model[obj.__class__].append(obj)
    for model, instances in by_model.items():
        if (entry := entry_for(model)) is None:
            continue
        word = action and asked_word(action, entry)
        keys = [key for obj in instances if (key := key_of(entry, obj.pk)) is not None]
        cases = inquiry.cases(entry, keys)
        rules = {rule for case in cases.values() for rule in case if rule.conditions}
        if rules := {rule for rule in rules if not word or rule.covers(word, entry, inquiry.now)}:
            values.preload(inquiry, conditions.routes(rules, entry, RESOURCE), list(cases))
            inquiry.preload_values(rules, entry)
        if word and impersonation.is_asked(word, entry):
            held = (r for c in cases.values() for r in c if r.covers(word, entry, inquiry.now))
            impersonation.preload(inquiry, held, list(cases))
        code.preload(inquiry, model, list(cases), word)
        if unsaved := [obj for obj in instances if obj._state.adding]:
            inquiry.placements(entry, unsaved)
            inquiry.rules_about(entry)
