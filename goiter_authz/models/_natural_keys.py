"""Names the host's rows by their natural keys in fixtures.

The policy refers to a host row by a content type and a key, and Django translates only real foreign
keys. So the key columns here serialize as text such as ``natural key:["Acme"]``, which is turned
back into a primary key when the fixture is loaded.
"""

from __future__ import annotations

import inspect
import json
from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakKeyDictionary

from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ObjectDoesNotExist
from django.core.serializers.base import Serializer
from django.core.serializers.json import DjangoJSONEncoder
from django.db import models

from goiter_authz._core.keys import Key, to_key
from goiter_authz.models._fields import ExactCharField
from goiter_authz.models._references import policy_database

if TYPE_CHECKING:
    _Field = models.Field[Any, Any]
    _BigIntegerField = models.BigIntegerField[Any, Any]
else:
    _Field = models.Field
    _BigIntegerField = models.BigIntegerField

_Row = TypeVar("_Row", bound=models.Model)

_NATURAL = "natural key:"
# Goes before a text key that starts with either prefix, so that no key can pose as another row's.
_LITERAL = "primary key:"

# How many calls lie between a serializer and the field that it reads, at most.
_SERIALIZER_DEPTH = 5

# Many rows share a scope, so each run of a serializer looks a host row up only once.
_written_keys: WeakKeyDictionary[Serializer, dict[tuple[int, Key], Key]] = WeakKeyDictionary()


class MissingHostRow(ObjectDoesNotExist):
    """A row of the policy cannot be dumped or loaded, since the row that it names is not there."""


class HostKeyField(_Field):
    """A column such as ``scope_id``. The field ``scope_type`` beside it says of which model."""

    def deconstruct(self) -> Any:
        # Migrations know it as a plain field, since only its serialized form differs.
        name, _path, args, kwargs = super().deconstruct()
        if isinstance(self, ExactCharField):
            return name, "goiter_authz.models._fields.ExactCharField", args, kwargs
        return name, "django.db.models.BigIntegerField", args, kwargs

    def type_id_of(self, row: models.Model) -> int | None:
        prefix = self.name.rpartition("_")[0]
        type_id: int | None = getattr(row, f"{prefix}_type_id")
        return type_id

    def value_from_object(self, obj: models.Model) -> Any:
        key = super().value_from_object(obj)
        type_id = self.type_id_of(obj)
        serializer = _calling_serializer()
        if serializer is None or type_id is None or key in (None, ""):
            return key
        if not serializer.use_natural_foreign_keys:
            return _as_literal(key)

        written_keys = _written_keys.setdefault(serializer, {})
        if (type_id, key) not in written_keys:
            try:
                written_keys[type_id, key] = portable_key(type_id, key, obj._state.db)
            except MissingHostRow:
                if not outlives_host_rows(obj):
                    raise
                return ""
        return written_keys[type_id, key]

    def to_python(self, value: Any) -> Any:
        if is_portable(value):
            return value  # resolved when the row is saved, once its content type is known
        return super().to_python(value)


class HostTextKeyField(HostKeyField, ExactCharField):
    pass


class HostIntegerKeyField(HostKeyField, _BigIntegerField):
    pass


def _calling_serializer() -> Serializer | None:
    """The serializer that is reading a field just now, if one is.

    Django does not tell a field whether natural keys were asked for, and fixtures without them
    must keep their primary keys: they are not written in the order that natural keys need.
    """
    frame = inspect.currentframe()
    for _ in range(_SERIALIZER_DEPTH):
        if frame is None:
            break
        caller = frame.f_locals.get("self")
        if isinstance(caller, Serializer):
            return caller
        frame = frame.f_back
    return None


def outlives_host_rows(row: models.Model) -> bool:
    return row._meta.model_name == "auditentry"


def is_portable(value: object) -> bool:
    """Whether this is a key in one of the forms that only fixtures have."""
    return isinstance(value, str) and value.startswith((_NATURAL, _LITERAL))


def _as_literal(key: Key) -> Key:
    return f"{_LITERAL}{key}" if is_portable(key) else key


def _model_of(type_id: int, using: str) -> type[models.Model] | None:
    return ContentType.objects.db_manager(using).get_for_id(type_id).model_class()


def portable_key(type_id: int, key: Key, using: str | None) -> Key:
    """How a fixture names a host row: by its natural key, or else by its primary key."""
    using = using or policy_database()
    model = _model_of(type_id, using)
    if model is None or not hasattr(model, "natural_key"):
        return _as_literal(key)
    host_row = models.QuerySet(model, using=using).filter(pk=key).first()
    if host_row is None:
        # Its primary key could be another tenant's where the fixture is loaded.
        raise MissingHostRow(
            f"The policy names the {model._meta.label} {key!r}, which no longer exists and so has "
            "no natural key. 'manage.py authz verify' finds such rows."
        )
    parts = list(host_row.natural_key())
    return _NATURAL + json.dumps(parts, cls=DjangoJSONEncoder, ensure_ascii=False)


def local_key(type_id: int, written: Key, using: str | None) -> Key:
    """The opposite of ``portable_key()``, in the database that a fixture is loaded into."""
    if not isinstance(written, str) or not written.startswith(_NATURAL):
        return written.removeprefix(_LITERAL) if isinstance(written, str) else written

    using = using or policy_database()
    model = _model_of(type_id, using)
    if model is None or not hasattr(model._default_manager, "get_by_natural_key"):
        raise MissingHostRow(
            f"The fixture names a row by the {written}, but its model is gone, or its default "
            "manager has no get_by_natural_key()."
        )
    parts = json.loads(written.removeprefix(_NATURAL))
    manager = model._default_manager.db_manager(using)
    try:
        host_row = manager.get_by_natural_key(*parts)
    except ObjectDoesNotExist:
        raise MissingHostRow(
            f"The fixture's policy names the {model._meta.label} with the natural key {parts!r}, "
            "and there is none. Load it before the policy."
        ) from None
    return to_key(model, host_row.pk)


def key_for_natural_key(row: models.Model, type_id: int | None, key: Key | None) -> str:
    """The part of a policy row's own natural key that names a host row."""
    if type_id is None or key is None:
        return ""
    if row._state.adding:
        return str(key)  # it comes from a fixture, and is in that form already
    return str(portable_key(type_id, key, row._state.db))


def unresolved_fields(row: models.Model) -> Sequence[HostKeyField]:
    """The key fields of a row from a fixture that still hold what the fixture says."""
    return [
        field
        for field in row._meta.concrete_fields
        if isinstance(field, HostKeyField) and is_portable(getattr(row, field.attname))
    ]


def resolve_field(row: models.Model, field: HostKeyField, using: str | None) -> None:
    type_id = field.type_id_of(row)
    if type_id is None:
        raise MissingHostRow(f"The fixture gives {field.name} of a {row._meta.label} no type.")
    key = local_key(type_id, getattr(row, field.attname), using)
    setattr(row, field.attname, str(key) if isinstance(field, ExactCharField) else key)


def with_local_keys(row: _Row) -> _Row:
    """A stored row as it is, or a copy of a fixture's row that has this database's keys."""
    if not row._state.adding:
        return row
    resolved = copy(row)
    for field in unresolved_fields(row):
        resolve_field(resolved, field, row._state.db)
    return resolved
