"""Keys of host rows, in one spelling on every database."""

from functools import cache
from typing import Any, Literal, NamedTuple, TypeAlias

from django.core.exceptions import ImproperlyConfigured
from django.db import models

MAX_KEY_LENGTH = 255

Key: TypeAlias = int | str
KeyKind: TypeAlias = Literal["int", "uuid", "text"]


class RowRef(NamedTuple):
    """One row. A proxy or multi-table child has the ref of the row that it extends."""

    model: type[models.Model]
    key: Key


class UnsupportedKey(ImproperlyConfigured):
    pass


@cache
def key_field(model: type[models.Model]) -> "models.Field[Any, Any]":
    field: Any = model._meta.pk
    while field.is_relation:
        field = field.target_field
    return field  # type: ignore[no-any-return]


@cache
def key_kind(model: type[models.Model]) -> KeyKind:
    field = key_field(model)
    if isinstance(field, models.IntegerField):
        return "int"
    if isinstance(field, models.UUIDField):
        return "uuid"
    is_text = isinstance(field, models.CharField | models.TextField)
    if is_text and (field.max_length or 0) <= MAX_KEY_LENGTH:
        return "text"
    raise UnsupportedKey(
        f"The primary key of {model._meta.label} is a {type(field).__name__}, not an integer, "
        f"a UUID or text of at most {MAX_KEY_LENGTH} characters."
    )


def to_key(model: type[models.Model], value: object) -> Key:
    """The key for a primary key value. Raises ValidationError if it cannot be one."""
    kind = key_kind(model)
    if kind == "int" and type(value) is int:
        return value
    field = key_field(model)
    prepared = field.get_prep_value(field.to_python(value))
    return int(prepared) if kind == "int" else str(prepared)


def key_from_text(model: type[models.Model], text: str) -> Key:
    """The key that ``str(key)`` was made from."""
    return int(text) if key_kind(model) == "int" else text
