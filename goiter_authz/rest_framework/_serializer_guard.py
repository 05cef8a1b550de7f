"""Puts the guards on a serializer, and on all that it nests."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from rest_framework.relations import ManyRelatedField, RelatedField
from rest_framework.serializers import BaseSerializer, ListSerializer

from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz.rest_framework._relation_fields import RelationFieldGuard
from goiter_authz.rest_framework._serializer_input import InputGuard
from goiter_authz.rest_framework._serializer_introspection import (
    AnySerializer,
    SerializerField,
    fields_of,
    item_serializer,
    view_state_of,
)
from goiter_authz.rest_framework._serializer_output import Render, render_list, render_row
from goiter_authz.rest_framework._serializer_saving import guarded_save


class SerializerGuard:
    """Routes a serializer's output, input and saving through the guard for each."""

    def __init__(self, serializer: AnySerializer) -> None:
        self.serializer = serializer
        self.input_guard = InputGuard(serializer)

    def install(self) -> None:
        serializer = self.serializer
        attach(serializer, self)
        if isinstance(serializer, ListSerializer):
            wrap_method(serializer, "to_representation", self._render_list)
            guard_serializer(serializer.child)
        else:
            attach(serializer, self.input_guard)
            wrap_method(serializer, "to_representation", self._render_row)
            wrap_method(serializer, "to_internal_value", self._to_internal_value)
        wrap_method(serializer, "save", self._save)

    def _render_list(self, original: Render, rows: Iterable[object]) -> object:
        self._before_output()
        return render_list(self.serializer, original, rows)

    def _render_row(self, original: Render, row: object) -> object:
        self._before_output()
        return render_row(self.serializer, original, row)

    def _before_output(self) -> None:
        self._guard_added_fields()
        state = view_state_of(self.serializer)
        if state is not None:
            state.has_guarded_output = True

    def _to_internal_value(self, original: Callable[[object], object], data: object) -> object:
        self._guard_added_fields()
        state = view_state_of(self.serializer)
        if state is not None:
            state.has_guarded_input = True
        return self.input_guard.to_internal_value(original, data)

    def _save(self, original: Callable[..., object], **kwargs: Any) -> object:
        return guarded_save(self.serializer, original, **kwargs)

    def _guard_added_fields(self) -> None:
        """The host can add fields to a serializer at any time before it is used."""
        guard_fields(self.serializer, fields_of(self.serializer))


class FieldGuard:
    """Guards a field that is not itself a serializer. Only relations and lists need anything."""

    def __init__(self, serializer: AnySerializer, field: SerializerField) -> None:
        self.serializer = serializer
        self.field = field

    def install(self) -> None:
        field = self.field
        attach(field, self)
        if isinstance(field, ManyRelatedField):
            wrap_method(field, "to_representation", self._render_list)
        item = getattr(field, "child_relation", None) or getattr(field, "child", field)
        if isinstance(item, BaseSerializer):
            guard_serializer(item)
        elif isinstance(item, RelatedField):
            RelationFieldGuard(self.serializer, field).install(item)

    def _render_list(self, original: Render, rows: Iterable[object]) -> object:
        return render_list(self.field, original, rows)


def guard_serializer(serializer: object) -> None:
    """Guard a serializer, unless it is guarded already. Its fields follow when it is used."""
    if isinstance(serializer, BaseSerializer) and attached(serializer, SerializerGuard) is None:
        SerializerGuard(serializer).install()


def guard_fields(serializer: AnySerializer, fields: Mapping[str, SerializerField]) -> None:
    """Guard those of a serializer's fields that are not guarded yet."""
    for field in fields.values():
        if isinstance(field, BaseSerializer):
            guard_serializer(field)
        elif attached(field, FieldGuard) is None:
            FieldGuard(serializer, field).install()


def guard_serializer_tree(serializer: AnySerializer) -> None:
    """Guard a serializer and all that it nests at once.

    A form needs this, since it reads the choices of nested fields before anything is validated.
    """
    guard_serializer(serializer)
    item = item_serializer(serializer)
    fields = fields_of(item)
    guard_fields(item, fields)
    for field in fields.values():
        if isinstance(field, BaseSerializer):
            guard_serializer_tree(field)
