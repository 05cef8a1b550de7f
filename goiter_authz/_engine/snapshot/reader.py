"""The snapshot: reads where rows lie and which groups a user is in, through the request cache."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime

from django.db import connections
from django.db.models import Model
from django.utils import timezone

from goiter_authz._core.keys import Key, RowRef, key_kind, to_key
from goiter_authz._core.model_config import ModelConfig, get_model_config, key_or_none
from goiter_authz._core.rule import EVERY_USER, EVERYBODY, Principal
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.request_cache import RequestCache, Topic, current_cache
from goiter_authz._engine.snapshot.request_context import ContextReader
from goiter_authz._engine.snapshot.unsaved_parents import (
    generic_parent_keys,
    parent_keys_of_unsaved,
)
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.select_relations import RelationGraph, select_relations
from goiter_authz.models._references import (
    is_beside_policy,
    policy_database,
    policy_location,
    unfiltered,
)

_GRAPH_OF_USER = "graph of user"


class Snapshot:
    """Reads the database with one value for "now", and reads nothing twice.

    It shares the request cache, unless it is ``fresh`` or is taken ``at`` another moment.
    ``user_key`` is the user whose groups ``principals_of_user`` reads.
    """

    __slots__ = ("_context", "cache", "location", "now", "user_key")

    def __init__(
        self, *, fresh: bool = False, at: datetime | None = None, user_key: Key | None = None
    ) -> None:
        self.user_key = user_key
        self._context: ContextReader | None = None
        self.now: datetime = at or timezone.now()
        self.location = policy_location()
        if fresh or at is not None:
            self.cache = RequestCache()
        else:
            self.cache = current_cache(self.location, self.now)

    @property
    def context(self) -> ContextReader:
        """Reads the ``context::`` values, and knows which of them were used."""
        if self._context is None:
            self._context = ContextReader(self.now)
        return self._context

    def sql(self) -> SqlBuilder:
        """A builder for one statement on the policy's database."""
        return SqlBuilder(connections[policy_database()], self.now)

    def principals_of_user(self) -> frozenset[Principal]:
        """Every name that a rule can call the snapshot's user by."""
        return self.cache.get_or_read(self._principals_topic(), self._read_principals)

    def graph_of_user(self) -> RelationGraph:
        """The graph that came with the user's groups, which also has their seats."""
        topic = (_GRAPH_OF_USER, self.user_key)
        if not self.cache.has(topic):
            self.principals_of_user()
        return self.cache.get_or_read(topic, lambda: self._select(None, [], self.user_key))

    def relations(self, config: ModelConfig, keys: Iterable[Key]) -> dict[Key, ObjectRelations]:
        """The relations of those rows of one model that exist, in at most one query."""

        def read(missing: list[Key]) -> dict[Key, ObjectRelations]:
            graph = self._read_graph(config, missing)
            return {key: ObjectRelations(graph, config, key) for key in graph.existing_keys}

        return self.cache.get_or_read_many(("relations", config), keys, read)

    def relations_of(self, obj: object) -> ObjectRelations | None:
        """The relations of an instance. None unless it is a stored row of a registered model."""
        if not isinstance(obj, Model):
            return None
        config = get_model_config(obj.__class__)
        if config is None or not is_beside_policy(obj, self.location):
            return None
        key = key_or_none(config, obj.pk)
        if key is None:
            return None
        relations = self.relations(config, [key]).get(key)
        if relations is not None or key_kind(config.model) != "text":
            return relations

        # Keys are compared exactly here, but save() could still hit a row that is spelt otherwise.
        stored_key = self.cache.get_or_read(
            ("stored spelling", config, key), lambda: stored_spelling(config, key)
        )
        return self.relations(config, [stored_key]).get(stored_key)

    def relations_at(self, refs: Iterable[RowRef | None]) -> dict[RowRef, ObjectRelations]:
        """The relations of those rows that exist, with one query for each model."""
        keys_by_config: dict[ModelConfig, list[Key]] = defaultdict(list)
        for ref in refs:
            if ref is None:
                continue
            config = get_model_config(ref.model)
            if config is not None:
                keys_by_config[config].append(ref.key)

        relations_by_ref = {}
        for config, keys in keys_by_config.items():
            for relations in self.relations(config, keys).values():
                relations_by_ref[relations.ref] = relations
        return relations_by_ref

    def child_models(
        self, config: ModelConfig, keys: Iterable[Key]
    ) -> dict[Key, list[ModelConfig]]:
        """Which of ``config.child_models`` each row also is. A row that is none is left out."""
        if not config.child_models:
            return {}
        return {
            key: relations.graph.child_models[key]
            for key, relations in self.relations(config, keys).items()
            if key in relations.graph.child_models
        }

    def placements(
        self, config: ModelConfig, unsaved: list[Model]
    ) -> list[list[ObjectRelations | None]]:
        """For each instance, the scopes that its own foreign keys lead to.

        A key that is null adds nothing. A key that leads to no stored row adds None.
        """
        placements: list[list[ObjectRelations | None]] = [[] for _obj in unsaved]
        for parent_relation in config.parent_relations:
            if parent_relation.path is None or parent_relation.is_on_child_model:
                continue  # the instance holds no key for this relation
            if parent_relation.is_many_to_many:
                continue  # its links are written after it
            if parent_relation.generic_key:
                keys_by_position = generic_parent_keys(
                    config, parent_relation.generic_key, parent_relation.config, unsaved
                )
            else:
                keys_by_position = parent_keys_of_unsaved(
                    self.cache, config, parent_relation.path, parent_relation.config, unsaved
                )
            keys = [key for key in keys_by_position.values() if key is not None]
            parents = self.relations(parent_relation.config, keys)
            for position, key in keys_by_position.items():
                parent = None if key is None else parents.get(key)
                placements[position].append(parent)
        return placements

    def _read_graph(self, config: ModelConfig, keys: list[Key]) -> RelationGraph:
        """The user's groups are read along with the first rows, which saves a query."""
        topic = self._principals_topic()
        if self.user_key is None or self.cache.has(topic):
            return self._select(config, keys, user_key=None)
        graph = self._select(config, keys, self.user_key)
        self.cache.store(topic, self._principals_in(graph))
        return graph

    def _read_principals(self) -> frozenset[Principal]:
        return self._principals_in(self._select(None, [], self.user_key))

    def _select(
        self, config: ModelConfig | None, keys: list[Key], user_key: Key | None
    ) -> RelationGraph:
        graph = select_relations(self.sql(), config, keys, user_key)
        if graph.first_expiry is not None:
            self.cache.expire_by(graph.first_expiry)
        if user_key is not None:
            self.cache.store((_GRAPH_OF_USER, user_key), graph)
        return graph

    def _principals_in(self, graph: RelationGraph) -> frozenset[Principal]:
        assert self.user_key is not None
        user = Principal("user", self.user_key)
        return frozenset([user, EVERY_USER, EVERYBODY, *graph.user_groups])

    def _principals_topic(self) -> Topic:
        return ("principals", self.user_key)


def stored_spelling(config: ModelConfig, key: Key) -> Key:
    """The key of the row that ``save()`` and ``delete()`` would hit, by the column's collation."""
    stored_pk = unfiltered(config.model).filter(pk=key).values_list("pk", flat=True).first()
    if stored_pk is None:
        return key
    return to_key(config.model, stored_pk)
