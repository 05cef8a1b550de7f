"""Follows a ``scope=`` path from instances that are not stored, starting at their own values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, cast

from django.core.exceptions import ValidationError
from django.db.models import ForeignKey, Model

from goiter_authz._core.field_paths import fields_along
from goiter_authz._core.generic_keys import GenericKey, key_named_by, models_standing_for
from goiter_authz._core.keys import Key
from goiter_authz._core.model_config import ModelConfig, key_or_none
from goiter_authz._engine.snapshot.request_cache import RequestCache
from goiter_authz.models._references import own_content_type_id, unfiltered


class _PathEnd(NamedTuple):
    """Where a path ends, from a stored row. Wrapped, since the cache takes None for "no row"."""

    pk: object  # None if a key further along the path is null


def parent_keys_of_unsaved(
    cache: RequestCache,
    config: ModelConfig,
    path: str,
    parent_config: ModelConfig,
    instances: Sequence[Model],
) -> dict[int, Key | None]:
    """The key of the parent that a path ends at, by the position of the instance.

    An instance is left out if a key along the path is null. It has None if the path is broken:
    a key is set, but no row can be found for it.
    """
    field_name, _, rest_of_path = path.partition("__")
    field = cast("ForeignKey[Model, Model]", config.model._meta.get_field(field_name))
    values = _foreign_key_values(field, instances)
    if not rest_of_path and field.target_field.primary_key:
        return {position: key_or_none(parent_config, pk) for position, pk in values.items()}

    # The path goes on, or the key has a to_field, so the related rows must say where it ends.
    column = field.target_field.attname
    end_lookup = f"{rest_of_path}__pk" if rest_of_path else "pk"

    def read(missing: list[object]) -> dict[object, _PathEnd]:
        rows = unfiltered(field.related_model).filter(**{f"{column}__in": missing})
        return {value: _PathEnd(pk) for value, pk in rows.values_list(column, end_lookup)}

    values = {position: field.target_field.to_python(value) for position, value in values.items()}
    ends = cache.get_or_read_many(("path ends", config, path), values.values(), read)
    keys: dict[int, Key | None] = {}
    for position, value in values.items():
        if value not in ends:
            keys[position] = None
        elif ends[value].pk is not None:
            keys[position] = key_or_none(parent_config, ends[value].pk)
    return keys


def generic_parent_keys(
    config: ModelConfig,
    generic_key: GenericKey,
    parent_config: ModelConfig,
    instances: Sequence[Model],
) -> dict[int, Key | None]:
    """Like ``parent_keys_of_unsaved``. An instance that names another model is left out."""
    type_field = next(fields_along(config.model, generic_key.type_lookup))
    id_field = next(fields_along(config.model, generic_key.id_lookup))
    type_ids = {own_content_type_id(model) for model in models_standing_for(parent_config.model)}

    keys: dict[int, Key | None] = {}
    for position, obj in enumerate(instances):
        type_id, object_id = getattr(obj, type_field.attname), getattr(obj, id_field.attname)
        if type_id is None or object_id is None:
            continue
        try:
            if type_field.to_python(type_id) not in type_ids:
                continue
            stored_id = str(id_field.to_python(object_id))
        except ValidationError:
            keys[position] = None  # an expression, for instance, could lead anywhere
            continue
        keys[position] = key_or_none(parent_config, key_named_by(stored_id, parent_config.model))
    return keys


def _foreign_key_values(
    field: ForeignKey[Model, Model], instances: Sequence[Model]
) -> dict[int, object]:
    """What ``save()`` would store in the column, by position. Left out where nothing is set."""
    values = {}
    for position, obj in enumerate(instances):
        value = getattr(obj, field.attname)
        if value is not None:
            values[position] = value
            continue
        # An object that was assigned before it was saved has not given the column its key.
        related = field.get_cached_value(obj, default=None)
        if related is not None:
            values[position] = getattr(related, field.target_field.attname)
    return values
