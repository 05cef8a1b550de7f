"""Sorts rules out to the rows that they reach. Rows that sit alike share one case."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any

from goiter_authz._core.actions import ALL
from goiter_authz._core.keys import Key, Ref
from goiter_authz._core.registry import Entry, Owner, on_change
from goiter_authz._core.rule import (
    ON_GROUP,
    ON_OBJECT,
    Ownership,
    Principal,
    Rule,
    allows,
    deciding,
)
from goiter_authz._engine.snapshot.object_relations import Facts, around


class Case(list[Rule]):
    """The rules whose target and scope take a row in."""

    def __init__(self, rules: Iterable[Rule]) -> None:
        super().__init__(rules)
        self.answers: dict[str, bool | None] = {}

    def answer(self, word: str, entry: Entry, now: datetime) -> bool | None:
        """For a check with no fields. None if conditions or the clock have a say."""
        if word not in self.answers:
            is_plain = not any(r.conditions or r.starts_at or r.expires_at for r in self)
            covering = [rule for rule in self if rule.covers(word, entry, now)]
            self.answers[word] = allows(deciding(covering, (), entry)) if is_plain else None
        return self.answers[word]


@lru_cache(maxsize=4096)
def owners_rule(accessor: Principal, owner: Owner, entry: Entry, key: Key | None = None) -> Rule:
    return Rule(accessor, frozenset([ALL]), ON_OBJECT, entry.root, key, origin=Ownership(owner))


on_change.append(owners_rule.cache_clear)


def surroundings(each: Sequence[Facts]) -> tuple[set[int], set[Ref]]:
    """The groups that hold some rows, and the scopes around them."""
    graphs = {id(facts.graph): facts.graph for facts in each}.values()
    groups = {group for graph in graphs for held in graph.groups.values() for group in held}
    parents = {node for graph in graphs for above in graph.above.values() for node in above}
    return groups, {Ref(entry.root, key) for entry, key in parents}


def sort_out(
    entry: Entry,
    rules: Iterable[Rule],
    each: Sequence[Facts],
    owning: Callable[[Facts, Any], tuple[Rule, ...]],
) -> dict[Key, Case]:
    # Indexed, so that many rows beside many rules do not cost their product.
    wide: dict[Ref | None, list[Rule]] = defaultdict(list)
    on: dict[str, dict[Any, list[Rule]]] = {
        ON_GROUP: defaultdict(list),
        ON_OBJECT: defaultdict(list),
    }
    singled_out = set()
    for rule in (rule for rule in rules if rule.concerns(entry)):
        (wide[rule.scope] if rule.is_wide else on[rule.on][rule.key]).append(rule)
        if rule.scope and rule.scope.model is entry.root:
            singled_out.add(rule.scope.key)
    singled_out.update(on[ON_OBJECT])

    def case(facts: Facts, scopes: frozenset[Ref], owned: tuple[Rule, ...]) -> Case:
        found = [*on[ON_OBJECT].get(facts.key, ())]
        for group in sorted(facts.graph.groups.get(facts.key, ())):
            found += on[ON_GROUP].get(group, ())
        found = [rule for rule in found if rule.reaches(scopes)]
        return Case([*found, *owned, *(r for s in (*scopes, None) for r in wide.get(s, ()))])

    cases, shared = {}, dict[Any, Case]()
    for facts in each:
        key, graph = facts.key, facts.graph
        owned = owning(facts, owners) if (owners := graph.owners.get(key)) else ()
        if key in singled_out:
            cases[key] = case(facts, facts.scopes, owned)
            continue
        parents, groups = graph.above.get((entry, key), ()), graph.groups.get(key)
        seat = (parents, groups and frozenset(groups), owned)
        if seat not in shared:
            shared[seat] = case(facts, around(graph, parents).scopes, owned)
        cases[key] = shared[seat]
    return cases
