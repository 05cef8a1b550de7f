"""Where a stored row sits: its scopes, tenants, groups and owners."""

from functools import cached_property
from typing import NamedTuple

from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.registry import ModelConfig, OwnerRelation, scope_models
from goiter_authz._core.rule import Principal
from goiter_authz._sql.select_relations import Node, RelationGraph


class EnclosingScopes(NamedTuple):
    """All that lies around a row, and the outermost of it."""

    scopes: frozenset[RowRef]
    outermost: frozenset[RowRef]


class ObjectRelations:
    """One row's view of a graph. Each part is worked out only if it is asked for."""

    def __init__(self, graph: RelationGraph, config: ModelConfig, key: Key) -> None:
        self.graph, self.config, self.key = graph, config, key

    @cached_property
    def ref(self) -> RowRef:
        return RowRef(self.config.base_model, self.key)

    @property
    def parents(self) -> tuple[Node, ...]:
        return self.graph.above.get((self.config, self.key), ())

    @property
    def around(self) -> EnclosingScopes:
        return enclosing_scopes(self.graph, self.parents)

    @cached_property
    def scopes(self) -> frozenset[RowRef]:
        """Itself included."""
        return self.around.scopes | {self.ref}

    @property
    def outermost(self) -> frozenset[RowRef]:
        return self.around.outermost if self.parents else frozenset([self.ref])

    @property
    def tenants(self) -> frozenset[RowRef]:
        return (
            self.outermost
            if self.parents or self.config.base_model in scope_models()
            else frozenset()
        )

    @property
    def groups(self) -> frozenset[int]:
        return frozenset(self.graph.groups.get(self.key, ()))

    @property
    def owners(self) -> list[tuple[OwnerRelation, Principal]]:
        return [(o, Principal(o.kind, key)) for o, key in self.graph.owners.get(self.key, ())]


def enclosing_scopes(graph: RelationGraph, parents: tuple[Node, ...]) -> EnclosingScopes:
    if parents not in graph.closures:
        seen, pending, outermost = set(parents), list(parents), set()
        while pending:
            node = pending.pop()
            if not (above := set(graph.above.get(node, ())) - {node}):
                outermost.add(RowRef(node[0].base_model, node[1]))
            pending += above - seen
            seen |= above
        scopes = frozenset([RowRef(config.base_model, key) for config, key in seen])
        graph.closures[parents] = EnclosingScopes(scopes, frozenset(outermost))
    return graph.closures[parents]  # type: ignore[no-any-return]
