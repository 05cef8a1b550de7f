"""Questions about a whole model: every row in a scope, or a row that is yet to be added.

"Whole model" describes such a question. "Model-level" describes a rule, whose target is a model or
``EVERYTHING``.

A yes needs an allow that covers all such rows. A deny that could reach any one of them counts.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from django.db.models import Model

from goiter_authz._core.actions import ADD
from goiter_authz._core.keys import Key, RowRef, to_key
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import ON_OBJECT, Rule
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.key_sets import RowsWithKeys, ScopesSharingRows
from goiter_authz._sql.key_subquery import KeySubquery
from goiter_authz.models._references import unfiltered


def model_level_rules(
    snapshot: Snapshot,
    config: ModelConfig,
    action: str,
    rules: Iterable[Rule],
    scope: ObjectRelations | None,
    *,
    expects_other_allows: bool,
) -> list[Rule]:
    """The allows that cover every row in a scope, and the denies that could reach any of them.

    A ``scope`` of None is ROOT. ``expects_other_allows`` says that the result will be weighed
    against allows that are not among ``rules``, such as those in code.
    """
    enclosing_scopes = _scope_and_those_around(scope)
    covering = []
    narrower_denies = []
    for rule in rules:
        if not rule.concerns_model(config) or not rule.covers(action, config, snapshot.now):
            continue
        if not counts_at_model_level(rule, config, action):
            continue
        # A deny on a group of objects counts as covering, whatever the group holds just now. An
        # allow on a group never gets this far.
        if rule.target_kind != ON_OBJECT and rule.applies_in_scopes(enclosing_scopes):
            covering.append(rule)
        elif rule.deny:
            narrower_denies.append(rule)

    if not expects_other_allows and all(rule.deny for rule in covering):
        return covering  # there is no allow to defeat, so spare the queries
    return covering + _denies_reaching_into(snapshot, config, action, narrower_denies, scope)


def _scope_and_those_around(scope: ObjectRelations | None) -> frozenset[RowRef]:
    """A scope and all the scopes around it. None is ROOT, which has none."""
    if scope is None:
        return frozenset()
    return scope.scopes


def can_contain(scope: RowRef, config: ModelConfig, action: str) -> bool:
    """Could a row that the question is about lie in this scope?"""
    if scope.model in config.enclosing_models:
        return True
    # A stored row lies in itself, but a new row cannot be that row.
    return scope.model is config.base_model and action != ADD


def counts_at_model_level(rule: Rule, config: ModelConfig, action: str) -> bool:
    """Does a rule have a say in a question about the whole model?"""
    if rule.deny:
        return True
    if not rule.is_model_level:
        return False
    # An allow in a scope that can hold no such row would be a yes about nothing.
    return rule.scope is None or can_contain(rule.scope, config, action)


def may_overlap(config: ModelConfig, action: str) -> bool:
    """Can a row in question lie in two scopes side by side? Only the stored rows tell which do."""
    return config.has_parallel_scopes and action != ADD


def scopes_around_denies(
    snapshot: Snapshot, config: ModelConfig, action: str, denies: Sequence[Rule]
) -> dict[Rule, frozenset[RowRef]]:
    """Maps each deny to the scopes that it lies inside. In those, not every row is allowed.

    A deny on one object lies where that object does, and any other where its rule scope does.
    """
    object_keys: dict[Rule, Key] = {}
    rule_scopes: dict[Rule, RowRef] = {}
    for rule in denies:
        if rule.target_kind == ON_OBJECT:
            if rule.key is not None:
                object_keys[rule] = rule.key
        elif rule.scope is not None and can_contain(rule.scope, config, action):
            rule_scopes[rule] = rule.scope

    scopes_by_deny = {}
    objects = snapshot.relations(config, object_keys.values())
    for rule, key in object_keys.items():
        if key in objects and rule.applies_in_scopes(objects[key].scopes):
            scopes_by_deny[rule] = objects[key].scopes

    stored_scopes = snapshot.relations_at(rule_scopes.values())
    for rule, rule_scope in rule_scopes.items():
        if rule_scope in stored_scopes:
            scopes_by_deny[rule] = stored_scopes[rule_scope].scopes
    return scopes_by_deny


def _denies_reaching_into(
    snapshot: Snapshot,
    config: ModelConfig,
    action: str,
    denies: Sequence[Rule],
    scope: ObjectRelations | None,
) -> list[Rule]:
    """Of denies that do not cover a whole scope, those that could reach a row in it."""
    inside = []
    elsewhere = []
    for rule, scopes in scopes_around_denies(snapshot, config, action, denies).items():
        if scope is None or scope.ref in scopes:
            inside.append(rule)
        elif rule.target_kind != ON_OBJECT:
            elsewhere.append(rule)
    if scope is None or not may_overlap(config, action):
        return inside

    # A deny in another scope still reaches a row that lies in both.
    rule_scopes = [rule.scope for rule in elsewhere if rule.scope]
    overlapping = _scopes_sharing_a_row(snapshot, config, scope, rule_scopes)
    return inside + [rule for rule in elsewhere if rule.scope in overlapping]


def _scopes_sharing_a_row(
    snapshot: Snapshot, config: ModelConfig, scope: ObjectRelations, rule_scopes: Iterable[RowRef]
) -> set[RowRef]:
    """Those of the rule scopes that have a stored row in common with ``scope``."""
    keys_by_model: dict[type[Model], list[Key]] = defaultdict(list)
    for rule_scope in rule_scopes:
        keys_by_model[rule_scope.model].append(rule_scope.key)

    overlapping = set()
    for model, keys in keys_by_model.items():
        # SELECT pk FROM model WHERE pk IN (the rule scopes) AND pk IN (scopes that share a row)
        # Both are subqueries, so that one statement serves for any number of denies.
        candidates = KeySubquery(RowsWithKeys(model, keys))
        sharing = KeySubquery(ScopesSharingRows(model, config.model, [scope.ref]), snapshot.now)
        rows = unfiltered(model).filter(pk__in=candidates).filter(pk__in=sharing)
        for pk in rows.values_list("pk", flat=True):
            overlapping.add(RowRef(model, to_key(model, pk)))
    return overlapping
