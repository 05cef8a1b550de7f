"""Where a stored row sits: its scopes, tenants, groups and owners."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from functools import cached_property, partial
from typing import Any, NamedTuple

from django.db import connections
from django.db.models import Model
from django.utils import timezone

from goiter_authz._core.keys import Key, Ref, key_kind, to_key
from goiter_authz._core.registry import Entry, Owner, entry_for, key_of, scope_models
from goiter_authz._core.rule import Principal
from goiter_authz._engine.snapshot import request_cache as memory
from goiter_authz._sql import select_relations as statement
from goiter_authz._sql.builder import Sql
from goiter_authz._sql.select_relations import Graph, Node
from goiter_authz.models._references import database, rows


class Around(NamedTuple):
    """All that lies around a row, and the outermost of it."""

    scopes: frozenset[Ref]
    outermost: frozenset[Ref]


class Facts:
    """One row's view of a graph. Each part is worked out only if it is asked for."""

    def __init__(self, graph: Graph, entry: Entry, key: Key) -> None:
        self.graph, self.entry, self.key = graph, entry, key

    @cached_property
    def ref(self) -> Ref:
        return Ref(self.entry.root, self.key)

    @property
    def parents(self) -> tuple[Node, ...]:
        return self.graph.above.get((self.entry, self.key), ())

    @property
    def around(self) -> Around:
        return around(self.graph, self.parents)

    @cached_property
    def scopes(self) -> frozenset[Ref]:
        """Itself included."""
        return self.around.scopes | {self.ref}

    @property
    def outermost(self) -> frozenset[Ref]:
        return self.around.outermost if self.parents else frozenset([self.ref])

    @property
    def tenants(self) -> frozenset[Ref]:
        return self.outermost if self.parents or self.entry.root in scope_models() else frozenset()

    @property
    def groups(self) -> frozenset[int]:
        return frozenset(self.graph.groups.get(self.key, ()))

    @property
    def owners(self) -> list[tuple[Owner, Principal]]:
        return [(o, Principal(o.kind, key)) for o, key in self.graph.owners.get(self.key, ())]


def around(graph: Graph, parents: tuple[Node, ...]) -> Around:
    if parents not in graph.closures:
        seen, pending, outermost = set(parents), list(parents), set()
        while pending:
            node = pending.pop()
            if not (above := set(graph.above.get(node, ())) - {node}):
                outermost.add(Ref(node[0].root, node[1]))
            pending += above - seen
            seen |= above
        scopes = frozenset([Ref(entry.root, key) for entry, key in seen])
        graph.closures[parents] = Around(scopes, frozenset(outermost))
    return graph.closures[parents]  # type: ignore[no-any-return]


def ties_tenants(sides: Iterable[frozenset[Ref]]) -> bool:
    """Do these things have no tenant in common? One that has no tenant goes with any."""
    bound = [tenants for tenants in sides if tenants]
    return bool(bound) and not frozenset.intersection(*bound)


def stored_spelling(entry: Entry, key: Key) -> Key:
    """The key of the row that ``save()`` and ``delete()`` would hit, by the column's collation."""
    found = rows(entry.model).filter(pk=key).values_list("pk", flat=True).first()
    return key if found is None else to_key(entry.model, found)


class Reader:
    """Reads at one instant, and each thing once."""

    def __init__(self, *, fresh: bool = False, at: datetime | None = None) -> None:
        self.now: datetime = at or timezone.now()
        self.known = memory.Known() if fresh or at else memory.known(self.now)

    def sql(self) -> Sql:
        return Sql(connections[database()], self.now)

    def graph(self, entry: Entry | None, keys: list[Key], user: Key | None = None) -> Graph:
        graph = statement.read(self.sql(), entry, keys, user)
        if graph.first_expiry:
            self.known.until = min(graph.first_expiry, self.known.until or graph.first_expiry)
        return graph

    def facts(self, entry: Entry, keys: Iterable[Key]) -> dict[Key, Facts]:
        def read(missing: list[Key]) -> dict[Key, Facts]:
            graph = self.graph(entry, missing)
            return {key: Facts(graph, entry, key) for key in graph.found}

        return self.known.many(("facts", entry), keys, read)

    def facts_of(self, obj: object) -> Facts | None:
        """None unless it is a stored row of a registered model."""
        if not isinstance(obj, Model) or not (entry := entry_for(obj.__class__)):
            return None
        key = key_of(entry, obj.pk)
        if key is None:
            return None
        facts = self.facts(entry, [key]).get(key)
        if facts is None and key_kind(entry.model) == "text":
            key = self.known.one(("spelling", entry, key), partial(stored_spelling, entry, key))
            return self.facts(entry, [key]).get(key)
        return facts

    def facts_at(self, refs: Iterable[Ref | None]) -> dict[Ref, Facts]:
        """The facts of those rows that exist, with one query for each model."""
        keys = defaultdict(list)
        for ref in refs:
            if ref and (entry := entry_for(ref.model)):
                keys[entry].append(ref.key)
        found = (facts for entry in keys for facts in self.facts(entry, keys[entry]).values())
        return {facts.ref: facts for facts in found}

    def placements(self, entry: Entry, unsaved: list[Model]) -> list[list[Facts | None]]:
        """The scopes that each instance's own keys lead to. None is one that is not there."""
        placed: list[list[Facts | None]] = [[] for _ in unsaved]
        for way in entry.ways:
            if way.path and not way.of_child:
                ends = self._ends(entry, way.path, unsaved)
                keys = {n: key_of(way.entry, end) for n, end in ends.items()}
                found = self.facts(way.entry, [key for key in keys.values() if key is not None])
                for n, key in keys.items():
                    placed[n].append(None if key is None else found.get(key))
        return placed

    def _ends(self, entry: Entry, path: str, unsaved: list[Model]) -> dict[int, object]:
        """Where a path ends, by position; left out where it is null, None where it is broken."""
        first, _, rest = path.partition("__")
        field: Any = entry.model._meta.get_field(first)
        values = {}
        for n, obj in enumerate(unsaved):
            value = getattr(obj, field.attname)
            if value is not None:
                values[n] = value
            elif related := field.get_cached_value(obj, default=None):
                values[n] = getattr(related, field.target_field.attname)
        if not rest and field.target_field.primary_key:
            return values
        column, end = field.target_field.attname, f"{rest}__pk" if rest else "pk"

        def read(missing: list[object]) -> dict[object, tuple[object, object]]:
            matching = rows(field.related_model).filter(**{f"{column}__in": missing})
            return {pair[0]: pair for pair in matching.values_list(column, end)}

        values = {n: field.target_field.to_python(value) for n, value in values.items()}
        found = self.known.many(("ends", entry, path), values.values(), read)
        return {
            n: found[value][1] if value in found else None
            for n, value in values.items()
            if value not in found or found[value][1] is not None
        }
