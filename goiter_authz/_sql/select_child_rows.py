"""Reads which multi-table children a stored row is."""

from collections import defaultdict
from collections.abc import Collection

from goiter_authz._core.keys import Key, to_key
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.host_rows import select_rows_with_keys
from goiter_authz._sql.placeholders import ListPlaceholder


def select_child_models(
    sql: SqlBuilder, config: ModelConfig, keys: Collection[Key]
) -> dict[Key, list[ModelConfig]]:
    """For each key, those of ``config.child_models`` that have a row with it, in one statement."""
    children_by_key = defaultdict(list)
    for position, pk in sql.fetch_cached(_build_statement, (config, len(keys) > 1), {"keys": keys}):
        children_by_key[to_key(config.model, pk)].append(config.child_models[position])
    return children_by_key


def _build_statement(sql: SqlBuilder, config: ModelConfig, has_many_keys: bool) -> str:
    # SELECT 0, h.pk FROM <first child> h WHERE h.pk IN <keys> UNION ALL SELECT 1, ...
    keys = ListPlaceholder.named("keys", many=has_many_keys, of_integers=config.has_int_key)
    selects = []
    for position, child in enumerate(config.child_models):
        selects.append(select_rows_with_keys(sql, child.model, keys, [str(position)]))
    return sql.with_tables(*selects)
