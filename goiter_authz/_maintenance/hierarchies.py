"""Finds the cycles and the depths in a hierarchy of groups, roles or nested scopes."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from graphlib import CycleError, TopologicalSorter


class Hierarchy:
    """A graph made from ``(child, parent)`` pairs of keys.

    ``cycles`` lists each cycle from child to parent, with its first key repeated at the end.
    """

    def __init__(self, edges: Iterable[tuple[Hashable, Hashable]]) -> None:
        self._parents: dict[Hashable, set[Hashable]] = defaultdict(set)
        for child, parent in edges:
            self._parents[child].add(parent)
        self.cycles: list[list[Hashable]] = []
        self._top_down = self._sort_and_cut_cycles()

    def _sort_and_cut_cycles(self) -> list[Hashable]:
        # graphlib reports one cycle at a time, so cut an edge of each and try again.
        while True:
            try:
                return list(TopologicalSorter(self._parents).static_order())
            except CycleError as error:
                cycle = list(reversed(error.args[1]))
                self.cycles.append(cycle)
                self._parents[cycle[0]].remove(cycle[1])

    def depths(self) -> dict[Hashable, int]:
        """The number of links in the longest chain above each node, once the cycles are cut."""
        depths: dict[Hashable, int] = {}
        for node in self._top_down:
            parents = self._parents.get(node, ())
            depths[node] = max((depths[parent] + 1 for parent in parents), default=0)
        return depths
