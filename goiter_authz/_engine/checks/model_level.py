"""Questions about a model as a whole: every row in a scope, or a row yet to be added."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from django.db.models import Model

from goiter_authz._core.actions import ADD
from goiter_authz._core.keys import RowRef, to_key
from goiter_authz._core.registry import ModelConfig
from goiter_authz._core.rule import ON_OBJECT, Rule
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.key_sets import RowsWithKeys, ScopesSharingRows
from goiter_authz._sql.key_subquery import KeySubquery
from goiter_authz.models._references import unfiltered


def scopes_of(place: ObjectRelations | None) -> frozenset[RowRef]:
    return place.scopes if place else frozenset()


def can_contain(scope: RowRef, config: ModelConfig, word: str) -> bool:
    """Could a row that the question is about lie in this scope?"""
    return scope.model in config.enclosing_models or (
        scope.model is config.base_model and word != ADD
    )


def counts_at_model_level(rule: Rule, config: ModelConfig, word: str) -> bool:
    """An allow in a scope that can hold no such row would be a yes about nothing."""
    return rule.deny or (
        rule.is_model_level and (not rule.scope or can_contain(rule.scope, config, word))
    )


def may_overlap(config: ModelConfig, word: str) -> bool:
    """Must stored rows be looked at, since one can lie in two scopes side by side?"""
    return config.has_parallel_scopes and word != ADD


def scopes_with_denies(
    snapshot: Snapshot, config: ModelConfig, word: str, denies: Sequence[Rule]
) -> dict[Rule, frozenset[RowRef]]:
    """For each deny that lies inside some scopes, those scopes: it keeps them from being whole."""
    singles = [rule for rule in denies if rule.target_kind == ON_OBJECT]
    objects = snapshot.relations(config, [rule.key for rule in singles if rule.key is not None])
    found = {
        rule: objects[rule.key].scopes
        for rule in singles
        if rule.key in objects and rule.reaches(objects[rule.key].scopes)
    }
    fenced = {
        rule: rule.scope
        for rule in denies
        if rule.target_kind != ON_OBJECT and rule.scope and can_contain(rule.scope, config, word)
    }
    fences = snapshot.relations_at(fenced.values())
    return found | {rule: fences[ref].scopes for rule, ref in fenced.items() if ref in fences}


def model_level_rules(
    snapshot: Snapshot,
    config: ModelConfig,
    word: str,
    rules: Iterable[Rule],
    place: ObjectRelations | None,
) -> list[Rule]:
    """The allows that cover every row in a place (None is ROOT); denies that could reach one."""
    rules = [r for r in rules if r.concerns_model(config) and r.covers(word, config, snapshot.now)]
    rules = [rule for rule in rules if counts_at_model_level(rule, config, word)]
    around = scopes_of(place)
    found = [rule for rule in rules if rule.reaches(around) and rule.target_kind != ON_OBJECT]
    if all(rule.deny for rule in found):
        return found
    others = [r for r in rules if r.deny and (r.target_kind == ON_OBJECT or not r.reaches(around))]
    beside = []
    for rule, scopes in scopes_with_denies(snapshot, config, word, others).items():
        if place is None or place.ref in scopes:
            found.append(rule)
        elif rule.target_kind != ON_OBJECT:
            beside.append(rule)
    if place and may_overlap(config, word):
        overlapping = _overlapping(snapshot, config, place, [r.scope for r in beside if r.scope])
        found += [rule for rule in beside if rule.scope in overlapping]
    return found


def _overlapping(
    snapshot: Snapshot, config: ModelConfig, place: ObjectRelations, fences: Iterable[RowRef]
) -> set[RowRef]:
    """The fences that share a stored row with the place."""
    by_model: dict[type[Model], list[RowRef]] = defaultdict(list)
    for fence in fences:
        by_model[fence.model].append(fence)
    found: set[RowRef] = set()
    for model, refs in by_model.items():
        asked = KeySubquery(RowsWithKeys(model, [ref.key for ref in refs]))
        shared = KeySubquery(ScopesSharingRows(model, config.model, [place.ref]), snapshot.now)
        keys = (
            unfiltered(model)
            .filter(pk__in=asked)
            .filter(pk__in=shared)
            .values_list("pk", flat=True)
        )
        found.update(RowRef(model, to_key(model, key)) for key in keys)
    return found
