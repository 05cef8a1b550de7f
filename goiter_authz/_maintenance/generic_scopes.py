"""Reads where the generic keys of ``ViaGeneric`` scopes lead, for ``authz verify``."""

from collections.abc import Iterator

from goiter_authz._core.generic_keys import models_standing_for
from goiter_authz._core.keys import Key, key_from_text, to_key
from goiter_authz._core.model_config import ModelConfig, ParentRelation, all_model_configs
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.generic_pairs import generic_pairs
from goiter_authz.models._references import own_content_type_id, unfiltered


def generic_edges(config: ModelConfig, relation: ParentRelation) -> Iterator[tuple[Key, Key]]:
    """The key of each row that lies in a scope by this relation, with the key of that scope."""
    assert relation.generic_key is not None
    sql = Snapshot(fresh=True).sql()
    pairs = generic_pairs(sql, config.model, relation.generic_key, relation.model)
    row_key = sql.database.key_as_text("e.authz_from", config.model)
    scope_key = sql.database.key_as_text("e.authz_to", relation.model)
    for row, scope in sql.fetch(f"SELECT {row_key}, {scope_key} FROM ({pairs}) e"):
        yield key_from_text(config.model, row), key_from_text(relation.model, scope)


def rows_with_broken_generic_keys() -> Iterator[tuple[ModelConfig, Key]]:
    """The rows that name a model of scope, but no row of it.

    They lie in no scope, and a later row with that key would take them in.
    """
    seen = set()  # a multi-table child repeats its parent's rows
    for config in all_model_configs():
        for relation in config.parent_relations:
            generic_key = relation.generic_key
            if generic_key is None:
                continue
            type_ids = [own_content_type_id(model) for model in models_standing_for(relation.model)]
            lookups = {
                f"{generic_key.type_lookup}__in": type_ids,
                f"{generic_key.id_lookup}__isnull": False,
            }
            placed = {key for key, _scope in generic_edges(config, relation)}
            rows = unfiltered(config.model).filter(**lookups).order_by("pk")
            for pk in rows.values_list("pk", flat=True).iterator():
                key = to_key(config.model, pk)
                if key not in placed and (config.base_model, key) not in seen:
                    seen.add((config.base_model, key))
                    yield config, key
