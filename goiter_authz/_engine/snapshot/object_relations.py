"""Where a stored row lies: its scopes, tenants, groups and owners."""

from collections.abc import Sequence
from typing import NamedTuple

from django.utils.functional import cached_property

from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.model_config import ModelConfig, scope_models
from goiter_authz._core.owners import OwnerRelation
from goiter_authz._core.rule import Principal
from goiter_authz._sql.select_relations import Node, RelationGraph


class ObjectRelations:
    """One row's part of a graph that was read for many. Nothing is worked out until it is asked."""

    def __init__(self, graph: RelationGraph, config: ModelConfig, key: Key) -> None:
        self.graph = graph
        self.config = config
        self.key = key

    @cached_property
    def ref(self) -> RowRef:
        return RowRef(self.config.base_model, self.key)

    @property
    def parents(self) -> tuple[Node, ...]:
        """The scopes that the row lies in directly."""
        return self.graph.parents.get((self.config, self.key), ())

    @cached_property
    def scopes(self) -> frozenset[RowRef]:
        """Every scope that the row lies in, and the row itself."""
        return enclosing_scopes(self.graph, self.parents).scopes | {self.ref}

    @property
    def outermost(self) -> frozenset[RowRef]:
        """Those of its scopes that have nothing above them. With no parents, that is the row."""
        if not self.parents:
            return frozenset([self.ref])
        return enclosing_scopes(self.graph, self.parents).outermost

    @property
    def tenants(self) -> frozenset[RowRef]:
        """Like ``outermost``, but a row is its own tenant only if some ``scope=`` leads to it."""
        if self.parents or self.config.base_model in scope_models():
            return self.outermost
        return frozenset()

    @cached_property
    def home(self) -> "EnclosingScopes":
        """The scopes that a member of this row belongs to, the row included.

        They are all its scopes, but that they stop at a row which tenants can share.
        """
        if not self.config.can_be_shared:
            return EnclosingScopes(self.scopes, self.outermost)
        return _walk_up(self.graph, ((self.config, self.key),), home_only=True)

    @property
    def home_tenants(self) -> frozenset[RowRef]:
        """The tenants of a member of this row. A row that tenants can share is one by itself."""
        return self.home.outermost if self.tenants else frozenset()

    @property
    def groups(self) -> frozenset[int]:
        """The ids of the groups that hold the row, with their ancestors."""
        return frozenset(self.graph.groups.get(self.key, ()))

    @property
    def owners(self) -> list[tuple[OwnerRelation, Principal]]:
        """Each owner, with the relation that makes them one."""
        return [
            (owner_relation, Principal(owner_relation.kind, owner_key))
            for owner_relation, owner_key in self.graph.owners.get(self.key, ())
        ]


class EnclosingScopes(NamedTuple):
    """Every scope around a row, and those of them that have nothing above them."""

    scopes: frozenset[RowRef]
    outermost: frozenset[RowRef]


def enclosing_scopes(graph: RelationGraph, parents: tuple[Node, ...]) -> EnclosingScopes:
    """The scopes around a row that has these parents. Rows with the same parents share a result."""
    if parents not in graph.closures:
        graph.closures[parents] = _walk_up(graph, parents)
    enclosing: EnclosingScopes = graph.closures[parents]
    return enclosing


def _walk_up(
    graph: RelationGraph, parents: tuple[Node, ...], home_only: bool = False
) -> EnclosingScopes:
    seen = set(parents)  # so that the walk ends even on a cycle
    pending = list(parents)
    outermost = set()
    while pending:
        node = pending.pop()
        nodes_above = set(graph.parents.get(node, ()))
        nodes_above.discard(node)  # a row that is its own parent has nothing above it
        if home_only:
            config, _key = node
            nodes_above = {above for above in nodes_above if above[0] in config.home_parents}
        if not nodes_above:
            outermost.add(ref_of_node(node))
        pending += nodes_above - seen
        seen |= nodes_above
    return EnclosingScopes(frozenset(map(ref_of_node, seen)), frozenset(outermost))


def ref_of_node(node: Node) -> RowRef:
    config, key = node
    return RowRef(config.base_model, key)


def innermost(scopes: Sequence[ObjectRelations]) -> list[ObjectRelations]:
    """Those of the scopes that have none of the others inside them."""
    return [
        scope for scope in scopes if not any(_lies_strictly_in(other, scope) for other in scopes)
    ]


def _lies_strictly_in(inner: ObjectRelations, outer: ObjectRelations) -> bool:
    return outer.ref in inner.scopes and inner.ref not in outer.scopes
