"""Sorts rules out to the rows that they reach. Rows that sit alike share one case."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.precedence import deciding_rule, is_allow
from goiter_authz._core.registry import ModelConfig, OwnerRelation, registry_listeners
from goiter_authz._core.rule import ON_GROUP, ON_OBJECT, Principal, Rule
from goiter_authz._core.rule_origins import Ownership
from goiter_authz._engine.snapshot.object_relations import ObjectRelations, enclosing_scopes


class ObjectRules(list[Rule]):
    """The rules whose target and scope take a row in."""

    def __init__(self, rules: Iterable[Rule]) -> None:
        super().__init__(rules)
        self.answers: dict[str, bool | None] = {}

    def answer(self, word: str, config: ModelConfig, now: datetime) -> bool | None:
        """For a check with no fields. None if conditions or the clock have a say."""
        if word not in self.answers:
            is_plain = not any(r.conditions or r.starts_at or r.expires_at for r in self)
            covering = [rule for rule in self if rule.covers(word, config, now)]
            self.answers[word] = is_allow(deciding_rule(covering, (), config)) if is_plain else None
        return self.answers[word]


@lru_cache(maxsize=4096)
def ownership_rule(
    accessor: Principal, owner: OwnerRelation, config: ModelConfig, key: Key | None = None
) -> Rule:
    return Rule(
        accessor,
        frozenset([ALL_ACTIONS]),
        ON_OBJECT,
        config.base_model,
        key,
        origin=Ownership(owner),
    )


registry_listeners.append(ownership_rule.cache_clear)


def surroundings(each: Sequence[ObjectRelations]) -> tuple[set[int], set[RowRef]]:
    """The groups that hold some rows, and the scopes around them."""
    graphs = {id(relations.graph): relations.graph for relations in each}.values()
    groups = {group for graph in graphs for held in graph.groups.values() for group in held}
    parents = {node for graph in graphs for above in graph.above.values() for node in above}
    return groups, {RowRef(config.base_model, key) for config, key in parents}


def rules_by_object(
    config: ModelConfig,
    rules: Iterable[Rule],
    each: Sequence[ObjectRelations],
    owning: Callable[[ObjectRelations, Any], tuple[Rule, ...]],
) -> dict[Key, ObjectRules]:
    # Indexed, so that many rows beside many rules do not cost their product.
    wide: dict[RowRef | None, list[Rule]] = defaultdict(list)
    on: dict[str, dict[Any, list[Rule]]] = {
        ON_GROUP: defaultdict(list),
        ON_OBJECT: defaultdict(list),
    }
    singled_out = set()
    for rule in (rule for rule in rules if rule.concerns_model(config)):
        (wide[rule.scope] if rule.is_model_level else on[rule.target_kind][rule.key]).append(rule)
        if rule.scope and rule.scope.model is config.base_model:
            singled_out.add(rule.scope.key)
    singled_out.update(on[ON_OBJECT])

    def case(
        relations: ObjectRelations, scopes: frozenset[RowRef], owned: tuple[Rule, ...]
    ) -> ObjectRules:
        found = [*on[ON_OBJECT].get(relations.key, ())]
        for group in sorted(relations.graph.groups.get(relations.key, ())):
            found += on[ON_GROUP].get(group, ())
        found = [rule for rule in found if rule.reaches(scopes)]
        return ObjectRules([*found, *owned, *(r for s in (*scopes, None) for r in wide.get(s, ()))])

    cases, shared = {}, dict[Any, ObjectRules]()
    for relations in each:
        key, graph = relations.key, relations.graph
        owned = owning(relations, owners) if (owners := graph.owners.get(key)) else ()
        if key in singled_out:
            cases[key] = case(relations, relations.scopes, owned)
            continue
        parents, groups = graph.above.get((config, key), ()), graph.groups.get(key)
        seat = (parents, groups and frozenset(groups), owned)
        if seat not in shared:
            shared[seat] = case(relations, enclosing_scopes(graph, parents).scopes, owned)
        cases[key] = shared[seat]
    return cases
