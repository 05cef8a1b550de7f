"""Finds the registered rows that a statement on one table touches."""

from collections.abc import Iterable

from django.db.models import Model

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, all_model_configs, require_model_config
from goiter_authz._core.registry import registry_cache
from goiter_authz._guards.type_aliases import ModelField
from goiter_authz.models._references import unfiltered


@registry_cache
def configs_stored_in(table: type[Model]) -> tuple[ModelConfig, ...]:
    """The registered models that keep columns in this table, parents before their children."""
    configs = [config for config in all_model_configs() if table in config.lineage]
    return tuple(sorted(configs, key=lambda config: len(config.lineage)))


def config_of(row: Model) -> ModelConfig:
    return require_model_config(row.__class__)


def ref_of(row: Model) -> RowRef:
    return config_of(row).ref(row)


def load_rows(table: type[Model], keys: Iterable[object]) -> dict[object, Model]:
    """The registered rows with these keys in a table, by key.

    Each is loaded as the most specific model that it is. Saving a multi-table child also updates
    its parent's table, and the rules on the child must count there too.
    """
    key_field = table._meta.pk
    key_list = list(dict.fromkeys(keys))
    rows = {}
    for config in configs_stored_in(table):
        for batch in batches(key_list):
            for row in unfiltered(config.model).filter(**{f"{key_field.name}__in": batch}):
                rows[getattr(row, key_field.attname)] = row
    return rows


def load_rows_where(config: ModelConfig, lookup: str, values: Iterable[object]) -> list[Model]:
    """Like ``load_rows``, for the rows of a model whose ``lookup`` leads to one of the values."""
    value_list = list({value for value in values if value is not None})
    keys: list[object] = []
    for batch in batches(value_list):
        matching = unfiltered(config.model).filter(**{f"{lookup}__in": batch})
        keys += matching.values_list("pk", flat=True)
    return list(load_rows(config.model, keys).values())


def is_tree_number(field: ModelField) -> bool:
    """Is this one of the columns that django-mptt renumbers? No decision reads them."""
    tree = getattr(field.model, "_mptt_meta", None)
    if tree is None:
        return False
    return field.name in (tree.left_attr, tree.right_attr, tree.level_attr, tree.tree_id_attr)


def is_set_by_django(field: ModelField) -> bool:
    """Does the column get its value whatever the caller says, as with ``auto_now``?"""
    return bool(field.generated or getattr(field, "auto_now", False) or is_tree_number(field))
