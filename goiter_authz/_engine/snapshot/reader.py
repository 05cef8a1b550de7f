"""TODO."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from functools import partial
from typing import Any

from django.db import connections
from django.db.models import Model
from django.utils import timezone

from goiter_authz._core.keys import Key, RowRef, key_kind, to_key
from goiter_authz._core.registry import ModelConfig, get_model_config, key_or_none
from goiter_authz._core.rule import EVERY_USER, EVERYBODY, Principal
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.request_cache import RequestCache, current_cache
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.select_relations import RelationGraph, select_relations
from goiter_authz.models._references import policy_database, unfiltered


def stored_spelling(config: ModelConfig, key: Key) -> Key:
    """The key of the row that ``save()`` and ``delete()`` would hit, by the column's collation."""
    found = unfiltered(config.model).filter(pk=key).values_list("pk", flat=True).first()
    return key if found is None else to_key(config.model, found)


class Snapshot:
    """Reads at one instant, and each thing once."""

    def __init__(
        self, *, fresh: bool = False, at: datetime | None = None, user_key: Key | None = None
    ) -> None:
        self._user_key = user_key
        self.now: datetime = at or timezone.now()
        self.cache = RequestCache() if fresh or at else current_cache(self.now)

    def sql(self) -> SqlBuilder:
        return SqlBuilder(connections[policy_database()], self.now)

    def principals_of_user(self) -> frozenset[Principal]:
        """Every name that a rule can call the snapshot's user by."""
        topic = ("principals", self._user_key)
        if topic not in self.cache:
            self._read_graph(None, [])
        return self.cache[topic]  # type: ignore[no-any-return]

    def _read_graph(self, config: ModelConfig | None, keys: list[Key]) -> RelationGraph:
        """The user's groups ride along with the first read, which saves a query."""
        topic = ("principals", self._user_key)
        user_key = None if topic in self.cache else self._user_key
        graph = select_relations(self.sql(), config, keys, user_key)
        if graph.first_expiry:
            self.cache.until = min(graph.first_expiry, self.cache.until or graph.first_expiry)
        if user_key is not None:
            own = (Principal("user", user_key), EVERY_USER, EVERYBODY)
            self.cache[topic] = frozenset([*own, *graph.user_groups])
        return graph

    def relations(self, config: ModelConfig, keys: Iterable[Key]) -> dict[Key, ObjectRelations]:
        def read(missing: list[Key]) -> dict[Key, ObjectRelations]:
            graph = self._read_graph(config, missing)
            return {key: ObjectRelations(graph, config, key) for key in graph.found}

        return self.cache.get_or_read_many(("relations", config), keys, read)

    def relations_of(self, obj: object) -> ObjectRelations | None:
        """None unless it is a stored row of a registered model."""
        if not isinstance(obj, Model) or not (config := get_model_config(obj.__class__)):
            return None
        key = key_or_none(config, obj.pk)
        if key is None:
            return None
        relations = self.relations(config, [key]).get(key)
        if relations is None and key_kind(config.model) == "text":
            key = self.cache.get_or_read(
                ("spelling", config, key), partial(stored_spelling, config, key)
            )
            return self.relations(config, [key]).get(key)
        return relations

    def relations_at(self, refs: Iterable[RowRef | None]) -> dict[RowRef, ObjectRelations]:
        """The relations of those rows that exist, with one query for each model."""
        keys = defaultdict(list)
        for ref in refs:
            if ref and (config := get_model_config(ref.model)):
                keys[config].append(ref.key)
        found = (
            relations
            for config in keys
            for relations in self.relations(config, keys[config]).values()
        )
        return {relations.ref: relations for relations in found}

    def placements(
        self, config: ModelConfig, unsaved: list[Model]
    ) -> list[list[ObjectRelations | None]]:
        """The scopes that each instance's own keys lead to. None is one that is not there."""
        placed: list[list[ObjectRelations | None]] = [[] for _ in unsaved]
        for way in config.parent_relations:
            if way.path and not way.of_child:
                ends = self._ends(config, way.path, unsaved)
                keys = {n: key_or_none(way.config, end) for n, end in ends.items()}
                found = self.relations(
                    way.config, [key for key in keys.values() if key is not None]
                )
                for n, key in keys.items():
                    placed[n].append(None if key is None else found.get(key))
        return placed

    def _ends(self, config: ModelConfig, path: str, unsaved: list[Model]) -> dict[int, object]:
        """Where a path ends, by position; left out where it is null, None where it is broken."""
        first, _, rest = path.partition("__")
        field: Any = config.model._meta.get_field(first)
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
            matching = unfiltered(field.related_model).filter(**{f"{column}__in": missing})
            return {pair[0]: pair for pair in matching.values_list(column, end)}

        values = {n: field.target_field.to_python(value) for n, value in values.items()}
        found = self.cache.get_or_read_many(("ends", config, path), values.values(), read)
        return {
            n: found[value][1] if value in found else None
            for n, value in values.items()
            if value not in found or found[value][1] is not None
        }
