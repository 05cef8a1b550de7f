"""May this accessor do this to that?"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from django.db.models import Model

from goiter_authz._engine.facts import Facts, key_of
from goiter_authz._engine.inquiry import Inquiry
from goiter_authz._engine.question import (
    Part,
    Why,
    about_unsaved,
    applying,
    asked_fields,
    given_fields,
    parts,
)
from goiter_authz._policy.registry import Entry, entry_for
from goiter_authz._policy.rule import Rule, allows, deciding
from goiter_authz._policy.values import FieldNames, Scope


class Verdict(NamedTuple):
    allowed: bool
    why: Why
    rule: Rule | None = None
    applied: Sequence[Rule] = ()
    part: Part | None = None


def judge(
    inquiry: Inquiry,
    action: str,
    target: object = None,
    scope: Scope | None = None,
    fields: FieldNames = (),
) -> Verdict:
    if inquiry.settled is not None:
        return Verdict(inquiry.settled, Why.SUPERUSER if inquiry.settled else Why.INACTIVE)
    return _weigh(inquiry, parts(inquiry, action, target, scope), fields)


def may_place(
    inquiry: Inquiry, word: str, entry: Entry, obj: Model, place: Facts | None, fields: FieldNames
) -> bool:
    """Judge an instance by its own values, as a new row, even if it is stored."""
    if inquiry.settled is not None:
        return inquiry.settled
    asked = about_unsaved(inquiry, word, entry, obj, (place,) if place else ())
    return _weigh(inquiry, asked, fields).allowed


def _weigh(inquiry: Inquiry, asked: list[Part] | Why, fields: FieldNames) -> Verdict:
    if isinstance(asked, Why):
        return Verdict(False, asked)
    names = given_fields(fields)
    for part in asked:
        rules = applying(inquiry, part)
        rule = deciding(rules, asked_fields(names, part.entry), part.entry)
        if not allows(rule):
            break
    return Verdict(allows(rule), Why.RULES, rule, rules, part)


def load(inquiry: Inquiry, objects: Iterable[object]) -> None:
    """Read what checks on these objects need, in a number of queries fixed for each model."""
    if inquiry.settled is not None:
        return
    by_entry: dict[Entry, list[Model]] = defaultdict(list)
    for obj in objects:
        if isinstance(obj, Model) and (entry := entry_for(obj.__class__)):
            by_entry[entry].append(obj)
    for entry, instances in by_entry.items():
        keys = [key_of(entry, obj.pk) for obj in instances]
        inquiry.cases(entry, [key for key in keys if key is not None])
        if unsaved := [obj for obj in instances if obj._state.adding]:
            inquiry.placements(entry, unsaved)
            inquiry.rules_about(entry)
