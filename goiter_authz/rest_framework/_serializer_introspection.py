"""What the guards need to know about a serializer: its model, its fields and its request."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model
from rest_framework.fields import Field, HiddenField
from rest_framework.relations import HyperlinkedIdentityField, SlugRelatedField, StringRelatedField
from rest_framework.request import Request
from rest_framework.serializers import BaseSerializer

from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.attachment import attached
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.rest_framework._base_classes import HidesFields, ReadsNoField
from goiter_authz.rest_framework._composed_permissions import is_waived
from goiter_authz.rest_framework._view_state import ViewState

# In DRF a serializer is a field too.
SerializerField: TypeAlias = "Field[Any, Any, Any, Any]"
AnySerializer: TypeAlias = "BaseSerializer[Any]"


def serializer_model(serializer: object) -> type[Model] | None:
    """Return ``Meta.model`` of a serializer or a serializer class, if it has one."""
    return getattr(getattr(serializer, "Meta", None), "model", None)


def item_serializer(serializer: SerializerField) -> AnySerializer:
    """Return what handles one row: the child of a list, or else the serializer itself."""
    item: AnySerializer = getattr(serializer, "child", serializer)  # type: ignore[arg-type]
    return item


def fields_of(serializer: SerializerField) -> Mapping[str, SerializerField]:
    """A list, or a bare ``BaseSerializer``, has no fields."""
    return getattr(serializer, "fields", {})


def writable_fields(serializer: SerializerField) -> list[SerializerField]:
    """Return the fields that the client can set."""
    return [
        field
        for field in fields_of(serializer).values()
        if not field.read_only and not isinstance(field, HiddenField)
    ]


def written_attribute(field: SerializerField) -> str:
    """Return the attribute of the row that a serializer field sets."""
    if field.source_attrs:
        return field.source_attrs[0]
    return str(field.field_name)


def read_paths(serializer: SerializerField, field: SerializerField) -> list[list[str]]:
    """Return the paths that a serializer field reads. An empty one could be made of any field."""
    declared_sources = getattr(getattr(serializer, "Meta", None), "authz_sources", {})
    if field.field_name in declared_sources:
        return [source.split(".") for source in declared_sources[field.field_name]]
    if isinstance(field, HyperlinkedIdentityField):
        return [[field.lookup_field]]
    if isinstance(field, StringRelatedField):
        return [[*field.source_attrs, ""]]  # __str__ could read any field of the related row
    if isinstance(field, SlugRelatedField):
        slug_path = str(field.slug_field).split("__")
        if field.read_only or len(slug_path) > 1:
            return [[*field.source_attrs, *slug_path]]
    if not field.source_attrs and isinstance(field, BaseSerializer | ReadsNoField):
        return []  # it is given the whole row, and guards itself
    return [field.source_attrs]


def required_fields(serializer: SerializerField) -> FieldNames:
    """Return the fields of a row that must be allowed: all, unless something hides the others."""
    candidates = (
        item_serializer(serializer),
        item_serializer(serializer.root),
        serializer.parent,
        serializer.context.get("view"),
    )
    if any(isinstance(candidate, HidesFields) for candidate in candidates):
        return ANY_FIELD
    return ()


def guarded_request(serializer: SerializerField) -> Request | None:
    """Return the serializer's request, or None if another permission class waives the guards."""
    request: Request | None = serializer.context.get("request")
    if request is None:
        raise ImproperlyConfigured(
            f"{type(serializer).__name__} cannot tell who is asking. Pass "
            "context={'request': request}."
        )
    view = serializer.context.get("view")
    if view is not None and hasattr(view, "get_permissions") and is_waived(request, view):
        return None
    return request


def accessor_context_for(serializer: SerializerField) -> AccessorContext | None:
    """Return a context for whoever is asking, or None if the guards are waived."""
    request = guarded_request(serializer)
    if request is None:
        return None
    return AccessorContext(accessor_of(request))


def view_state_of(serializer: SerializerField) -> ViewState | None:
    """Return None unless the serializer is used in a guarded view."""
    return attached(serializer.context.get("view"), ViewState)


def is_waived_object(serializer: SerializerField, row: object) -> bool:
    """Did a class joined to ours by ``|`` admit this very object?"""
    state = view_state_of(serializer)
    if state is None:
        return False
    return any(row is waived for waived in state.waived_objects)
