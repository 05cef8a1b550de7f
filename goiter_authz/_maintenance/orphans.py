"""TODO."""

from collections.abc import Iterator
from typing import Any

from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ValidationError
from django.db.models import Model, QuerySet

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import key_from_text, to_key
from goiter_authz._writes.cleanup import HOST_REFERENCES, HostReference, missing_keys
from goiter_authz.models._references import model_for_content_type, unfiltered


def _in_use() -> Iterator[tuple[HostReference, int, type[Model] | None]]:
    for pointer in HOST_REFERENCES:
        column = f"{pointer.prefix}_type"
        used = unfiltered(pointer.table).filter(**{f"{column}__in": unfiltered(ContentType)})
        for type_id in list(used.values_list(column, flat=True).distinct()):
            yield pointer, type_id, model_for_content_type(type_id)


def _keys(pointer: HostReference, model: type[Model], type_id: int) -> list[Any]:
    named = pointer.of_type(type_id).values_list(pointer.column(model), flat=True)
    return [key for key in named.distinct() if key is not None]


def unreadable_rows() -> Iterator[tuple[QuerySet[Any], str]]:
    """Rows whose object or scope cannot be looked for, each lot with the reason."""
    for pointer, type_id, model in _in_use():
        found = pointer.of_type(type_id)
        if model is None:
            label = ".".join(unfiltered(ContentType).get(pk=type_id).natural_key())
            yield found, f"the model {label}, which this project does not have"
        elif odd := [key for key in _keys(pointer, model, type_id) if not _is_key(model, key)]:
            for batch in batches(odd):
                test = {f"{pointer.column(model)}__in": batch}
                yield found.filter(**test), f"a key that no {model._meta.label} can have"


def _is_key(model: type[Model], stored: object) -> bool:
    try:
        return str(to_key(model, stored)) == str(stored)
    except ValidationError:
        return False


def orphaned_rows() -> Iterator[QuerySet[Any]]:
    """Rows whose object or scope is gone, as raw SQL or a migration can leave them."""
    for pointer, type_id, model in _in_use():
        if model:
            keys = (key_from_text(model, key) for key in _keys(pointer, model, type_id))
            yield from pointer.at(model, missing_keys(model, keys))
