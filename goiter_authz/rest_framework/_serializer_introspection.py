"""What the guards need to know about a serializer: its model, its fields and its request."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model
from rest_framework.fields import Field, HiddenField
from rest_framework.request import Request
from rest_framework.serializers import BaseSerializer

from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.rule import AskedFields
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.attachment import attached
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.rest_framework._base_classes import HidesFields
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


def list_child(field: SerializerField) -> SerializerField | None:
    """Return what handles each item of a list or a dict, or None for any other field."""
    child: SerializerField | None = getattr(field, "child_relation", getattr(field, "child", None))
    return child


def innermost_field(field: SerializerField) -> SerializerField:
    """Return what handles one value, however many lists and dicts lie around it."""
    child = list_child(field)
    return field if child is None else innermost_field(child)


def delegates_of(serializer: SerializerField) -> list[AnySerializer]:
    """django-polymorphic's serializer hands each row to another, chosen by the row's model."""
    return list(getattr(serializer, "model_serializer_mapping", {}).values())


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


def required_fields(serializer: SerializerField) -> AskedFields:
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
