"""Which rows may this accessor do this to?"""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator
from functools import partial, reduce
from operator import and_

from django.db.models import Model, Q

from goiter_authz._core.actions import ADD
from goiter_authz._core.constants import ANY_FIELD, ROOT, Scope
from goiter_authz._core.keys import Key, Ref
from goiter_authz._core.registry import Entry, Owner, entry_for, key_of
from goiter_authz._core.rule import (
    ON_GROUP,
    ON_OBJECT,
    AskedFields,
    Ownership,
    Rule,
    allows,
    deciding,
)
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.checks import code_rules as code
from goiter_authz._engine.checks import model_level as whole
from goiter_authz._engine.checks.code_rules import Call, Queried
from goiter_authz._engine.checks.requirements import asked_fields, asked_word, declaring
from goiter_authz._engine.lists import membership_filters as members
from goiter_authz._engine.lists.filter_builder import (
    ALL_ROWS,
    NOTHING,
    Reach,
    conditional,
    precedence_filter,
)
from goiter_authz._engine.rules import conditions, impersonation
from goiter_authz._engine.snapshot.object_relations import Facts
from goiter_authz._languages.conditions.paths import RESOURCE, USER
from goiter_authz._sql import key_sets
from goiter_authz._sql.key_subquery import Keys, compiled
from goiter_authz.models._references import required_entry, rows

logger = logging.getLogger("goiter_authz")


def permitted(
    inquiry: Inquiry,
    action: str,
    model: type[Model],
    fields: AskedFields = (),
    *,
    hopeful: bool = False,
) -> Q:
    """If ``hopeful``, a row counts as permitted wherever SQL cannot tell."""
    if inquiry.settled is not None:
        return ALL_ROWS if inquiry.settled else NOTHING
    if (entry := entry_for(model)) is None:
        return _unregistered(inquiry, action, model)
    word = asked_word(action, entry)
    if word is not None and word != ADD:
        asked = asked_fields(fields, entry)
        of_users = impersonation.is_asked(word, entry)
        held = inquiry.every_rule(entry) if of_users else inquiry.rules_for_list(entry)
        rules = [rule for rule in held if rule.covers(word, entry, inquiry.now)]
        outcome = _outcome(inquiry, rules, entry, conditions.EveryRow, hopeful)
        rules += code.rules_for_list(inquiry, Call(word, entry, (entry.model,), asked), hopeful)
        plain = partial(_impersonable if of_users else _reaches, inquiry, entry)
        reaches = partial(conditional, outcome=outcome, reaches=plain)
        found = precedence_filter(entry.model, entry, rules, asked, reaches, inquiry.now)
        return found & members.flagged("is_superuser", False, default=False) if of_users else found
    # As in a check, each row now stands for the scope that it is.
    asked_of = declaring(action) if word is None else [(entry, word)]
    filters = [as_scopes(inquiry, entry, held, word, fields) for held, word in asked_of]
    return reduce(and_, filters) if filters else NOTHING


def _unregistered(inquiry: Inquiry, action: str, model: type[Model]) -> Q:
    rules = code.rules_for_list(inquiry, Call(asked_word(action, None) or action, None, (model,)))
    if not rules:
        logger.warning("%s is not registered, so its list is empty.", model._meta.label)
    return ALL_ROWS if allows(deciding(rules, (), None)) else NOTHING


def _outcome(
    inquiry: Inquiry, rules: list[Rule], entry: Entry, resource: conditions.Side, hopeful: bool
) -> Callable[[Rule], bool | Q]:
    inquiry.preload_values(rules, entry)
    sides = {USER: inquiry.values, RESOURCE: resource}
    return lambda rule: conditions.outcome(inquiry, rule, entry, sides, hopeful=hopeful)


def in_scope(model: type[Model], scope: Scope) -> Q:
    entry = required_entry(model)
    if scope is ROOT:
        return ALL_ROWS
    if not isinstance(scope, Model):
        raise TypeError(f"A scope is a registered object or authz.ROOT, not {scope!r}.")
    outer = required_entry(scope.__class__)
    if (key := key_of(outer, scope.pk)) is None:
        return NOTHING
    return within(entry, [Ref(outer.root, key)])


def within(entry: Entry, scopes: Collection[Ref]) -> Q:
    return Q(pk__in=Keys(partial(key_sets.inside, entry.model, scopes)))


def _inside(entry: Entry, rules: list[Rule]) -> list[Reach]:
    if any(rule.scope is None for rule in rules):
        return [Reach()]
    possible = {entry.root, *entry.holders}
    scopes = {rule.scope for rule in rules if rule.scope and rule.scope.model in possible}
    return [Reach(partial(key_sets.inside, entry.model, scopes))] if scopes else []


def _reaches(inquiry: Inquiry, entry: Entry, rules: list[Rule]) -> list[Reach]:
    """The rows that rules reach, in as few sets as their kinds allow."""
    found = _inside(entry, [r for r in rules if r.is_wide and not isinstance(r.origin, Queried)])
    shapes: dict[Hashable, list[Rule]] = defaultdict(list)
    named: dict[tuple[str, type[Model] | None], set[tuple[Key, Key]]] = defaultdict(set)
    for rule in rules:
        if isinstance(rule.origin, Ownership):
            found += _owned(inquiry, entry, rule.origin.owner)
        elif isinstance(rule.origin, Queried):
            matching = rows(rule.origin.rule.model or entry.model).filter(rule.origin.test)
            found.append(Reach(partial(compiled, matching.values("pk").query)))
        elif shape := rule.shape:
            shapes[shape.scope_model, shape.fields, shape.conditions].append(rule)
        elif rule.key is not None:
            fence, key = rule.scope or (None, "")
            named[rule.on, fence].add((rule.key, key))
    for alike in shapes.values():
        found.append(Reach(partial(key_sets.shared, entry.model, inquiry.principals, alike)))
    for (kind, fence), pairs in named.items():
        build = key_sets.in_groups if kind == ON_GROUP else key_sets.singly
        found.append(Reach(partial(build, entry.model, fence, pairs)))
    return found


def _impersonable(inquiry: Inquiry, entry: Entry, rules: list[Rule]) -> list[Reach]:
    by_fence: dict[Ref | None, list[Rule]] = defaultdict(list)
    for rule in rules:
        by_fence[None if rule.deny else rule.scope].append(rule)
    found = _reaches(inquiry, entry, by_fence.pop(None, []))
    for fence, fenced in by_fence.items():
        at_home = ~impersonation.holding_outside(inquiry, fence) if fence else None
        found += [Reach(reach.keys, at_home) for reach in _reaches(inquiry, entry, fenced)]
    return found


def _owned(inquiry: Inquiry, entry: Entry, owner: Owner) -> Iterator[Reach]:
    keys = inquiry.keys_of(owner.kind)
    owned = partial(key_sets.owned, entry.model, owner, keys)
    if keys and not owner.must_be_member:
        yield Reach(owned)
    elif keys and inquiry.tenants:
        at_home = partial(key_sets.inside, entry.model, inquiry.tenants)
        yield Reach(owned, Q(pk__in=Keys(at_home, inquiry.now)))


def as_scopes(
    inquiry: Inquiry,
    entry: Entry,
    held: Entry,
    word: str,
    fields: AskedFields,
    hopeful: bool = False,
) -> Q:
    """The rows of ``entry`` that ``whole.bearing`` would allow as a place for ``held``."""

    def reaches(rules: list[Rule]) -> list[Reach]:
        found = _inside(entry, [rule for rule in rules if rule.on != ON_OBJECT])
        spoilt = whole.spoilt(inquiry, held, word, [rule for rule in rules if rule.deny])
        keys = {ref.key for refs in spoilt.values() for ref in refs if ref.model is entry.root}
        if keys:
            found.append(Reach(partial(key_sets.listed, entry.model, keys)))
        fences = {rule.scope for rule in spoilt if rule.scope and rule.on != ON_OBJECT}
        if fences and whole.may_overlap(held, word):
            found.append(Reach(partial(key_sets.sharing, entry.model, held.model, fences)))
        return found

    rules = [
        rule
        for rule in inquiry.rules_about(held)
        if whole.counts_for_whole(rule, held, word) and rule.covers(word, held, inquiry.now)
    ]
    asked = asked_fields(fields, held)
    rules = list(filter(_outcome(inquiry, rules, held, conditions.SomeRow, hopeful), rules))
    call = Call(word, held, (held.model,), asked)
    rules += _hoped_for(inquiry, call) if hopeful else code.rules_for_whole(inquiry, call)
    return precedence_filter(entry.model, held, rules, asked, reaches, inquiry.now)


def can_any(
    inquiry: Inquiry,
    action: str,
    model: type[Model],
    scope: Scope | None,
    *,
    wide: bool = False,
    fields: AskedFields = ANY_FIELD,
) -> bool:
    """True if a wide rule would permit a row yet to come or, unless ``wide``, some row is."""
    if inquiry.settled is not None:
        return inquiry.settled
    entry = entry_for(model)
    if entry is None or (word := asked_word(action, entry)) is None:
        return False
    place = None
    if scope is not None and scope is not ROOT and not (place := inquiry.facts_of(scope)):
        return False
    if _allows_somewhere(inquiry, entry, word, place, fields):
        return True
    if wide or word == ADD:
        return False
    found = rows(entry.model).filter(permitted(inquiry, action, model, fields, hopeful=True))
    return found.filter(in_scope(model, scope or ROOT)).exists()


def _hoped_for(inquiry: Inquiry, call: Call) -> list[Rule]:
    found = code.rules_for_list(inquiry, call, hopeful=True)
    return [rule for rule in found if not isinstance(rule.origin, Queried)]


def _allows_somewhere(
    inquiry: Inquiry, entry: Entry, word: str, place: Facts | None, fields: AskedFields
) -> bool:
    by_scope: dict[Ref | None, list[Rule]] = defaultdict(list)
    wide = [
        r for r in inquiry.rules_for_list(entry) if r.is_wide and r.covers(word, entry, inquiry.now)
    ]
    for rule in filter(_outcome(inquiry, wide, entry, conditions.SomeRow, True), wide):
        by_scope[rule.scope].append(rule)
    by_scope[None] += _hoped_for(inquiry, Call(word, entry, (entry.model,), fields))

    def open_in(spot: Facts | None) -> bool:
        if spot and spot.ref.model not in entry.holders:
            return False
        rules = [r for ref in (None, *whole.scopes_of(spot)) for r in by_scope.get(ref, ())]
        return allows(deciding(rules, fields, entry))

    if open_in(place):
        return True
    fences = inquiry.facts_at(ref for ref, rules in by_scope.items() if any(map(allows, rules)))
    return any(open_in(f) for f in fences.values() if place is None or place.ref in f.scopes)
