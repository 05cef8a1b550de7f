"""Questions about a model as a whole: every row in a scope, or a row yet to be added."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial

from django.db.models import Model

from goiter_authz._core.actions import ADD
from goiter_authz._core.keys import Ref, to_key
from goiter_authz._core.registry import Entry
from goiter_authz._core.rule import ON_OBJECT, Rule
from goiter_authz._engine.snapshot.object_relations import Facts, Reader
from goiter_authz._sql import key_sets
from goiter_authz._sql.key_subquery import Keys
from goiter_authz.models._references import rows


def scopes_of(place: Facts | None) -> frozenset[Ref]:
    return place.scopes if place else frozenset()


def can_hold(scope: Ref, entry: Entry, word: str) -> bool:
    """Could a row that the question is about lie in this scope?"""
    return scope.model in entry.holders or (scope.model is entry.root and word != ADD)


def counts_for_whole(rule: Rule, entry: Entry, word: str) -> bool:
    """An allow in a scope that can hold no such row would be a yes about nothing."""
    return rule.deny or (rule.is_wide and (not rule.scope or can_hold(rule.scope, entry, word)))


def may_overlap(entry: Entry, word: str) -> bool:
    """Must stored rows be looked at, since one can lie in two scopes side by side?"""
    return entry.forks and word != ADD


def spoilt(
    reader: Reader, entry: Entry, word: str, denies: Sequence[Rule]
) -> dict[Rule, frozenset[Ref]]:
    """For each deny that lies inside some scopes, those scopes: it keeps them from being whole."""
    singles = [rule for rule in denies if rule.on == ON_OBJECT]
    objects = reader.facts(entry, [rule.key for rule in singles if rule.key is not None])
    found = {
        rule: objects[rule.key].scopes
        for rule in singles
        if rule.key in objects and rule.reaches(objects[rule.key].scopes)
    }
    fenced = {
        rule: rule.scope
        for rule in denies
        if rule.on != ON_OBJECT and rule.scope and can_hold(rule.scope, entry, word)
    }
    fences = reader.facts_at(fenced.values())
    return found | {rule: fences[ref].scopes for rule, ref in fenced.items() if ref in fences}


def bearing(
    reader: Reader, entry: Entry, word: str, rules: Iterable[Rule], place: Facts | None
) -> list[Rule]:
    """The allows that cover every row in a place (None is ROOT); denies that could reach one."""
    rules = [r for r in rules if r.concerns(entry) and r.covers(word, entry, reader.now)]
    rules = [rule for rule in rules if counts_for_whole(rule, entry, word)]
    around = scopes_of(place)
    found = [rule for rule in rules if rule.reaches(around) and rule.on != ON_OBJECT]
    if all(rule.deny for rule in found):
        return found
    others = [r for r in rules if r.deny and (r.on == ON_OBJECT or not r.reaches(around))]
    beside = []
    for rule, scopes in spoilt(reader, entry, word, others).items():
        if place is None or place.ref in scopes:
            found.append(rule)
        elif rule.on != ON_OBJECT:
            beside.append(rule)
    if place and may_overlap(entry, word):
        overlapping = _overlapping(reader, entry, place, [r.scope for r in beside if r.scope])
        found += [rule for rule in beside if rule.scope in overlapping]
    return found


def _overlapping(reader: Reader, entry: Entry, place: Facts, fences: Iterable[Ref]) -> set[Ref]:
    """The fences that share a stored row with the place."""
    by_model: dict[type[Model], list[Ref]] = defaultdict(list)
    for fence in fences:
        by_model[fence.model].append(fence)
    found: set[Ref] = set()
    for model, refs in by_model.items():
        asked = Keys(partial(key_sets.listed, model, [ref.key for ref in refs]))
        shared = Keys(partial(key_sets.sharing, model, entry.model, [place.ref]), reader.now)
        keys = rows(model).filter(pk__in=asked).filter(pk__in=shared).values_list("pk", flat=True)
        found.update(Ref(model, to_key(model, key)) for key in keys)
    return found
