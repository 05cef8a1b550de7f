"""The primary keys of the host's rows, in one spelling for every database.

A key is an ``int`` for an integer primary key, and a ``str`` for a UUID or text.
"""

from __future__ import annotations

from functools import cache
from typing import Any, Literal, NamedTuple, TypeAlias

from django.core.exceptions import ImproperlyConfigured
from django.db import models

MAX_KEY_LENGTH = 255

Key: TypeAlias = int | str
KeyKind: TypeAlias = Literal["int", "uuid", "text"]


class RowRef(NamedTuple):
    """Identifies one row. A proxy or a multi-table child has the ref of the row that it extends."""

    model: type[models.Model]
    key: Key


class UnsupportedKey(ImproperlyConfigured):
    """A model's primary key cannot be stored in the policy tables."""


@cache
def key_field(model: type[models.Model]) -> models.Field[Any, Any]:
    """Return the field that gives a model's key its type, following a key that is a relation."""
    field: models.Field[Any, Any] = model._meta.pk
    while isinstance(field, models.ForeignObject):
        field = field.target_field
    return field


@cache
def key_kind(model: type[models.Model]) -> KeyKind:
    """Classify a model's primary key, or raise ``UnsupportedKey``."""
    field = key_field(model)
    if isinstance(field, models.IntegerField):
        return "int"
    if isinstance(field, models.UUIDField):
        return "uuid"
    is_text = isinstance(field, models.CharField | models.TextField)
    # Text with no max_length passes here. The length of each such key is checked when it is stored.
    is_too_long = field.max_length is not None and field.max_length > MAX_KEY_LENGTH
    if is_text and not is_too_long:
        return "text"
    raise UnsupportedKey(
        f"The primary key of {model._meta.label} is a {type(field).__name__}, not an integer, "
        f"a UUID or text of at most {MAX_KEY_LENGTH} characters."
    )


def to_key(model: type[models.Model], value: object) -> Key:
    """Convert a primary key value to a key, or raise ``ValidationError`` if it cannot be one."""
    kind = key_kind(model)
    if kind == "int" and type(value) is int:
        return value  # by far the commonest case
    field = key_field(model)
    prepared_value = field.get_prep_value(field.to_python(value))
    if kind == "int":
        return int(prepared_value)
    return str(prepared_value)


def key_from_text(model: type[models.Model], text: str) -> Key:
    """Undo ``str(key)``, for a key that was stored in a text column."""
    if key_kind(model) == "int":
        return int(text)
    return text
