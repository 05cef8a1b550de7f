"""Works out which of the loaded rules reach which rows.

Rows with the same parents, groups and ownership are reached by the same rules. They share one
``ObjectRules``, so a page of a hundred rows usually needs only a few.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeAlias

from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import ON_GROUP, Rule
from goiter_authz._engine.snapshot.object_relations import (
    ObjectRelations,
    enclosing_scopes,
    ref_of_node,
)
from goiter_authz._sql.select_relations import Node

# Gives the rules that come from owning a row.
OwnershipRules: TypeAlias = Callable[[ObjectRelations], tuple[Rule, ...]]


class ObjectRules(list[Rule]):
    """The rules whose target and scope include a row, for any action.

    Rows share it, so never change the list of rules. Only ``answers`` is filled in later.
    """

    __slots__ = ("answers",)

    def __init__(self, rules: Iterable[Rule]) -> None:
        super().__init__(rules)
        # What checks/shortcut.py has worked out from these rules, for each type of question.
        self.answers: dict[Hashable, bool | None] = {}


def groups_and_scopes_around(rows: Sequence[ObjectRelations]) -> tuple[set[int], set[RowRef]]:
    """The groups and scopes in the graphs of these rows. A rule may name any of them."""
    group_ids: set[int] = set()
    scope_nodes: set[Node] = set()
    graphs_by_id = {id(row.graph): row.graph for row in rows}
    for graph in graphs_by_id.values():
        group_ids.update(*graph.groups.values())
        scope_nodes.update(*graph.parents.values())
    return group_ids, {ref_of_node(node) for node in scope_nodes}


def rules_by_object(
    config: ModelConfig,
    rules: Iterable[Rule],
    rows: Sequence[ObjectRelations],
    ownership_rules: OwnershipRules | None,
) -> dict[Key, ObjectRules]:
    """For each row, the rules that reach it. ``ownership_rules`` is None if ownership is off."""
    index = _RuleIndex(config, rules)
    rules_by_key = {}
    shared: dict[Hashable, ObjectRules] = {}
    for row in rows:
        key = row.key
        graph = row.graph
        owner_rules: tuple[Rule, ...] = ()
        if ownership_rules is not None and key in graph.owners:
            owner_rules = ownership_rules(row)

        if key in index.keys_named_by_rules:
            # A rule may be scoped to the row itself, which row.scopes includes.
            rules_by_key[key] = index.rules_reaching(row, row.scopes, owner_rules)
            continue

        # No rule names this row, so only these three things decide which rules reach it.
        parents = graph.parents.get((config, key), ())
        group_ids = frozenset(graph.groups[key]) if key in graph.groups else None
        situation = (parents, group_ids, owner_rules)
        object_rules = shared.get(situation)
        if object_rules is None:
            # Without the row itself, since other rows are going to share the result.
            scopes = enclosing_scopes(graph, parents).scopes
            object_rules = index.rules_reaching(row, scopes, owner_rules)
            shared[situation] = object_rules
        rules_by_key[key] = object_rules
    return rules_by_key


class _RuleIndex:
    """Rules by what they name, so that many rows and many rules do not cost their product."""

    def __init__(self, config: ModelConfig, rules: Iterable[Rule]) -> None:
        self._model_level_by_scope: dict[RowRef | None, list[Rule]] = defaultdict(list)
        self._by_group: dict[Key | None, list[Rule]] = defaultdict(list)
        self._by_object: dict[Key | None, list[Rule]] = defaultdict(list)
        # The rows that some rule names as its target, or as its scope.
        self.keys_named_by_rules: set[Key | None] = set()

        for rule in rules:
            if not rule.concerns_model(config):
                continue
            if rule.is_model_level:
                self._model_level_by_scope[rule.scope].append(rule)
            elif rule.target_kind == ON_GROUP:
                self._by_group[rule.key].append(rule)
            else:
                self._by_object[rule.key].append(rule)
                self.keys_named_by_rules.add(rule.key)
            if rule.scope is not None and rule.scope.model is config.base_model:
                self.keys_named_by_rules.add(rule.scope.key)

    def rules_reaching(
        self, row: ObjectRelations, scopes: frozenset[RowRef], owner_rules: Iterable[Rule]
    ) -> ObjectRules:
        """The rules for a row that lies in ``scopes``.

        Narrow rules come first, since of equal rules the first is the one that is explained.
        """
        targeted = list(self._by_object.get(row.key, ()))
        for group_id in sorted(row.graph.groups.get(row.key, ())):
            targeted += self._by_group.get(group_id, ())

        rules = [rule for rule in targeted if rule.applies_in_scopes(scopes)]
        rules += owner_rules
        for scope in scopes:
            rules += self._model_level_by_scope.get(scope, ())
        rules += self._model_level_by_scope.get(None, ())  # at ROOT
        return ObjectRules(rules)
