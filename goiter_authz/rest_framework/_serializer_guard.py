"""Puts the guards on a serializer, and on all that it nests."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial

from rest_framework.relations import RelatedField
from rest_framework.serializers import BaseSerializer, ListSerializer

from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz.rest_framework._relation_fields import RelationFieldGuard
from goiter_authz.rest_framework._serializer_input import InputGuard
from goiter_authz.rest_framework._serializer_introspection import (
    AnySerializer,
    SerializerField,
    delegates_of,
    fields_of,
    innermost_field,
    item_serializer,
    list_child,
    view_state_of,
)
from goiter_authz.rest_framework._serializer_output import Render, render_list, render_row
from goiter_authz.rest_framework._serializer_saving import guarded_save, guarded_validation
from goiter_authz.rest_framework._serializer_sources import is_filtered_list
from goiter_authz.rest_framework._writable_nested import WritableNestedGuard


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
            WritableNestedGuard(serializer, guard_serializer).install()
            for delegate in delegates_of(serializer):
                guard_serializer(delegate)
        wrap_method(serializer, "run_validation", partial(guarded_validation, serializer))
        wrap_method(serializer, "save", partial(guarded_save, serializer))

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

    def _guard_added_fields(self) -> None:
        """The host can add fields to a serializer at any time before it is used."""
        guard_fields(self.serializer, fields_of(self.serializer))


class FieldGuard:
    """Guards a field that is not itself a serializer. Only relations and lists need anything."""

    def __init__(self, serializer: AnySerializer, field: SerializerField) -> None:
        self.serializer = serializer
        self.field = field

    def install(self) -> None:
        attach(self.field, self)
        self._guard_level(self.field)

    def _guard_level(self, field: SerializerField) -> None:
        """Lists and dicts can hold further lists and dicts."""
        if isinstance(field, BaseSerializer):
            guard_serializer(field)
            return
        if isinstance(field, RelatedField):
            RelationFieldGuard(self.serializer, self.field).install(field)
        if is_filtered_list(field):
            wrap_method(field, "to_representation", partial(render_list, field))
        child = list_child(field)
        if child is not None:
            self._guard_level(child)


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


def guard_serializer_tree(serializer: AnySerializer, enclosing: tuple[type, ...] = ()) -> None:
    """Guard a serializer and all that it nests at once.

    A form needs this, since it reads the choices of nested fields before anything is validated.
    """
    guard_serializer(serializer)
    item = item_serializer(serializer)
    fields = fields_of(item)
    guard_fields(item, fields)
    if type(item) in enclosing:
        return  # it may nest itself without end, and each level is guarded when it is used
    for field in (*fields.values(), *delegates_of(item)):
        nested = innermost_field(field)
        if isinstance(nested, BaseSerializer):
            guard_serializer_tree(nested, (*enclosing, type(item)))
