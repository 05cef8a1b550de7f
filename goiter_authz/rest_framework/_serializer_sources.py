"""Translates a serializer's fields into the paths that they read, for the read guard."""

from __future__ import annotations

from django.db.models import Model
from rest_framework import fields, relations
from rest_framework.serializers import BaseSerializer, ListSerializer

from goiter_authz._guards.read_guard import NOT_PRINTED
from goiter_authz._guards.relations import (
    field_pointing_back,
    fields_pointing_at,
    related_model,
    relation_named,
)
from goiter_authz.rest_framework._base_classes import ReadsNoField
from goiter_authz.rest_framework._serializer_introspection import (
    SerializerField,
    list_child,
    serializer_model,
)

# These cannot print a row, so what a property behind one returns need not be followed.
_SCALAR_FIELDS = (
    fields.BooleanField,
    fields.DateField,
    fields.DateTimeField,
    fields.DecimalField,
    fields.FloatField,
    fields.IntegerField,
)


def declared_paths(serializer: SerializerField, field: SerializerField) -> list[list[str]] | None:
    """Return what ``Meta.authz_sources`` says that the field reads, if it says anything."""
    declared_sources = getattr(getattr(serializer, "Meta", None), "authz_sources", {})
    if field.field_name not in declared_sources:
        return None
    return [source.split(".") for source in declared_sources[field.field_name]]


def read_paths(serializer: SerializerField, field: SerializerField) -> list[list[str]]:
    """Return the paths that must be readable for a field to be shown.

    An empty one could be made of any field.
    """
    declared = declared_paths(serializer, field)
    if declared is None:
        return _own_paths(field)
    if not field.source_attrs or guards_its_value(field):
        return declared
    return [*declared, *_paths_beyond_the_row(field)]


def _paths_beyond_the_row(field: SerializerField) -> list[list[str]]:
    """Declared sources speak for a property, but not for the relation that a field prints."""
    if isinstance(field, relations.RelatedField) and printed_path(field) != ["pk"]:
        return _own_paths(field)
    return []


def _own_paths(field: SerializerField) -> list[list[str]]:
    source = list(field.source_attrs)
    if not source and isinstance(field, BaseSerializer | ReadsNoField):
        return []  # it is given the whole row, and guards itself
    if source and guards_its_value(field):
        return [[*source, NOT_PRINTED]]
    if len(source) == 1 and type(field) in _SCALAR_FIELDS:
        return [[*source, NOT_PRINTED]]
    return [[*source, *printed_path(field)]]


def guards_its_value(field: SerializerField) -> bool:
    """A nested serializer checks its own row, and a list drops its hidden rows."""
    return isinstance(field, BaseSerializer) or is_filtered_list(field)


def is_filtered_list(field: SerializerField) -> bool:
    if isinstance(field, ReadsNoField):
        return False
    return isinstance(field, ListSerializer | relations.ManyRelatedField | fields.ListField)


def printed_path(field: SerializerField) -> list[str]:
    """Return what a field prints of the value that it is given. An empty path is all of it."""
    if isinstance(field, relations.PrimaryKeyRelatedField):
        if _inherits(field, relations.PrimaryKeyRelatedField, "to_representation"):
            return ["pk"]
    elif isinstance(field, relations.HyperlinkedRelatedField):
        if _inherits(field, relations.HyperlinkedRelatedField, "to_representation", "get_url"):
            return [field.lookup_field]
    elif isinstance(field, relations.SlugRelatedField) and _inherits(
        field, relations.SlugRelatedField, "to_representation"
    ):
        return str(field.slug_field).replace("__", ".").split(".")
    return []


def item_path(list_field: SerializerField) -> list[str]:
    """Return what a list prints of each of its items."""
    child = list_child(list_field)
    if child is None:
        return []
    if guards_its_value(child):
        return [NOT_PRINTED]
    return printed_path(child)


def keys_to_parent(field: SerializerField, row: object) -> tuple[str, ...]:
    """Return the fields of a row whose value is told by showing it in this field of its parent."""
    # A polymorphic serializer's delegate has no source.
    names = [name for name in getattr(field, "source_attrs", ()) if name != "all"]
    if not names or not isinstance(row, Model):
        return ()
    instance = getattr(field.parent, "instance", None)
    model = instance.__class__ if isinstance(instance, Model) else serializer_model(field.parent)
    for name in names:
        relation = relation_named(model, name)
        if relation is None:
            # A property, or the to_attr of a Prefetch, could have followed any of them.
            return () if model is None else fields_pointing_at(row.__class__, model)
        model = related_model(relation)
    key_name = field_pointing_back(relation)
    return () if key_name is None else (key_name,)


def _inherits(field: SerializerField, base: type, *method_names: str) -> bool:
    """A subclass that overrides one of these could print anything."""
    return all(getattr(type(field), name) is getattr(base, name) for name in method_names)
