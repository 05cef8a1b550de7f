"""The two columns of a ``GenericForeignKey``, and which row their values name."""

from __future__ import annotations

from typing import NamedTuple
from uuid import UUID

from django.apps import apps
from django.contrib.contenttypes.fields import GenericForeignKey
from django.core.exceptions import FieldDoesNotExist
from django.db import models
from django.db.models import Model

from goiter_authz._core.field_paths import InvalidPath
from goiter_authz._core.keys import Key, KeyKind, key_kind
from goiter_authz._core.registry import registry_cache
from goiter_authz._core.wording import did_you_mean


class GenericKey(NamedTuple):
    """The fields behind a generic foreign key, as lookups from the model that it places."""

    type_lookup: str
    id_lookup: str
    id_kind: KeyKind

    def behind(self, path: str) -> GenericKey:
        """The same key, for a model from which ``path`` leads to the one that has it."""
        return GenericKey(f"{path}__{self.type_lookup}", f"{path}__{self.id_lookup}", self.id_kind)

    def can_name(self, model: type[Model]) -> bool:
        """An integer column cannot hold a UUID, nor a UUID column an integer."""
        return {self.id_kind, key_kind(model)} != {"int", "uuid"}


def resolve_generic_key(model: type[Model], name: str) -> GenericKey:
    """Find a model's generic foreign key by name, or raise ``InvalidPath``."""
    if "__" in name:
        raise InvalidPath(
            "a generic key must be on the model itself. Register the model that has it, and lead "
            "to that one by a foreign key."
        )
    fields = {
        field.name: field
        for field in model._meta.private_fields
        if isinstance(field, GenericForeignKey)
    }
    if name not in fields:
        raise InvalidPath(f"{name!r} is not a GenericForeignKey.{did_you_mean(name, list(fields))}")
    try:
        type_field = model._meta.get_field(fields[name].ct_field)
        id_field = model._meta.get_field(fields[name].fk_field)
    except FieldDoesNotExist as error:
        raise InvalidPath(f"{error}.") from None

    if isinstance(id_field, models.IntegerField):
        return GenericKey(type_field.name, id_field.name, "int")
    if isinstance(id_field, models.UUIDField):
        return GenericKey(type_field.name, id_field.name, "uuid")
    if isinstance(id_field, models.CharField | models.TextField):
        return GenericKey(type_field.name, id_field.name, "text")
    raise InvalidPath(f"its object id, {id_field.name!r}, is not an integer, a UUID or text.")


@registry_cache
def models_standing_for(model: type[Model]) -> tuple[type[Model], ...]:
    """A model with its proxies and children. A generic key can name its rows as any of them."""
    return tuple(other for other in apps.get_models() if issubclass(other, model))


def key_named_by(object_id: str, model: type[Model]) -> Key | None:
    """The key that an object id spells exactly, or None. ``generic_pairs`` is the same in SQL."""
    kind = key_kind(model)
    if kind == "text":
        return object_id
    try:
        key: Key = int(object_id) if kind == "int" else str(UUID(object_id))
    except ValueError:
        return None
    return key if object_id in object_ids_for(key, model) else None


def object_ids_for(key: Key, model: type[Model]) -> list[str]:
    """Every spelling of a key that counts. A UUID has two: with its hyphens, and without."""
    if key_kind(model) == "uuid":
        return [str(key), str(key).replace("-", "")]
    return [str(key)]
