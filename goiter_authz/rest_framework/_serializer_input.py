"""What a serializer accepts, and offers in a form: no field that the accessor may not set.

A field that may not be changed is *locked*. A client may leave it out, or send back its present
value, as a PUT does.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from django.db.models import Model
from rest_framework.fields import SkipField, empty
from rest_framework.serializers import BaseSerializer

from goiter_authz._core.actions import CHANGE
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.refusals import refusal
from goiter_authz._guards.field_access import (
    fields_to_check,
    may_change_field,
    may_offer_on_new_row,
)
from goiter_authz._guards.read_guard import NOT_PRINTED, ReadGuard
from goiter_authz._guards.relations import related_model, relation_named
from goiter_authz._guards.writes.owners import default_owner_field
from goiter_authz.rest_framework._given_fields import fields_given_in, watching_input
from goiter_authz.rest_framework._hidden_members import hidden_members
from goiter_authz.rest_framework._request_action import request_action
from goiter_authz.rest_framework._serializer_introspection import (
    AnySerializer,
    SerializerField,
    accessor_context_for,
    innermost_field,
    is_waived_object,
    item_serializer,
    list_child,
    required_fields,
    serializer_model,
    view_state_of,
    writable_fields,
    written_attribute,
)
from goiter_authz.rest_framework._serializer_sources import read_paths
from goiter_authz.rest_framework._view_state import ViewState


class InputGuard:
    """Checks the input of a serializer for one row, and remembers which fields it sets."""

    def __init__(self, serializer: AnySerializer) -> None:
        self.serializer = serializer
        # The names of the serializer's fields that the input sets, or None until some input is
        # validated. In a list, it gathers those of every item.
        self.given_names: set[str] | None = None
        # The stored row whose field limits the input was held to, if any.
        self.checked_row: Model | None = None

    def written_fields(self) -> FieldNames:
        """Return the fields to check when the serializer saves: all, unless it is known better."""
        model = serializer_model(self.serializer)
        if model is None or self.given_names is None:
            return ()
        if required_fields(self.serializer) is not ANY_FIELD:
            return ()
        return fields_to_check(model, [written_attribute(field) for field in self.given_fields()])

    def given_fields(self) -> list[SerializerField]:
        names = self.given_names or ()
        return [field for field in writable_fields(self.serializer) if field.field_name in names]

    def to_internal_value(self, original: Callable[[object], object], data: object) -> object:
        context = accessor_context_for(self.serializer)
        if context is None or not isinstance(data, Mapping):
            return original(data)
        fields = writable_fields(self.serializer)
        given_fields = fields_given_in(data, fields)
        row = stored_instance(self.serializer)
        if row is None:
            self._make_owner_optional(context, fields)
            with watching_input(fields, given_fields.append):
                values = original(data)
            self._note_given(given_fields)
            return values

        locked_fields = [
            field for field in fields if not _may_change(context, self.serializer, row, field)
        ]
        for field in fields:
            if field in locked_fields or self._is_withheld(context, row, field, given_fields):
                field.required = False

        def require_readable_if_locked(field: SerializerField) -> None:
            """Before the field is validated, since its errors could tell of a hidden value."""
            if field in locked_fields and not _may_read(context, self.serializer, row, field):
                raise refusal(context.accessor, CHANGE, row)

        def note_given(field: SerializerField) -> None:
            if field not in given_fields:
                require_readable_if_locked(field)
                given_fields.append(field)

        for field in given_fields:
            require_readable_if_locked(field)
        kept_fields = [
            field for field in given_fields if _is_null_for_hidden_row(context, row, field, data)
        ]
        with watching_input(fields, note_given):
            values = original(data)
        if isinstance(values, dict):
            for field in kept_fields:
                given_fields.remove(field)
                values.pop(written_attribute(field), None)
            for field in locked_fields:
                if field in given_fields and _repeats_what_was_read(row, field, data):
                    given_fields.remove(field)
            for field in fields:
                _keep_hidden_members(context, row, field, values)
            _drop_locked_values(context, row, values, locked_fields, given_fields)
            given_fields = [field for field in given_fields if field not in locked_fields]
            self.checked_row = row
        self._note_given(given_fields)
        return values

    def _is_withheld(
        self,
        context: AccessorContext,
        row: Model,
        field: SerializerField,
        given_fields: list[SerializerField],
    ) -> bool:
        """Is a required field missing from the input, which the client was never shown?"""
        if not field.required or field.write_only or field in given_fields:
            return False
        if getattr(self.serializer.root, "partial", False):
            return False
        return not _may_read(context, self.serializer, row, field)

    def _make_owner_optional(self, context: AccessorContext, fields: list[SerializerField]) -> None:
        model = serializer_model(self.serializer)
        config = get_model_config(model) if model else None
        owner_field = default_owner_field(context, config) if config else None
        if owner_field is None:
            return
        for field in fields:
            if written_attribute(field) == owner_field.name:
                field.required = False

    def _note_given(self, fields: list[SerializerField]) -> None:
        if self.given_names is None:
            self.given_names = set()
        self.given_names.update(str(field.field_name) for field in fields)


def stored_instance(serializer: AnySerializer) -> Model | None:
    """Return the stored row of a registered model that the serializer changes, if any."""
    row = serializer.instance
    if isinstance(row, Model) and is_registered(type(row)) and not row._state.adding:
        return row
    return None


def _may_change(
    context: AccessorContext, serializer: SerializerField, row: Model, field: SerializerField
) -> bool:
    if is_waived_object(serializer, row):
        return True
    if isinstance(field, BaseSerializer) and not field.source_attrs:
        # With source="*", the nested serializer's fields are those of this row.
        return all(_may_change(context, serializer, row, inner) for inner in writable_fields(field))
    name = written_attribute(field)
    is_model_field = bool(fields_to_check(type(row), [name]))
    if not is_model_field and _is_in_custom_action(serializer):
        return True  # an argument of that action, which was checked under its own name
    return may_change_field(context, type(row), row, name)


def _may_read(
    context: AccessorContext, serializer: SerializerField, row: Model, field: SerializerField
) -> bool:
    """May the accessor see the value that the field has now?"""
    if is_waived_object(serializer, row):
        return True
    own_path = [*field.source_attrs, NOT_PRINTED] if field.source_attrs else []
    read_guard = ReadGuard(context, calls_methods=False)
    paths = [own_path, *read_paths(serializer, field)]
    return all(read_guard.may_read(row, path) for path in paths)


def _is_in_custom_action(serializer: SerializerField) -> bool:
    view = serializer.context.get("view")
    if not view:
        return False
    requested = request_action(view, serializer.context["request"])
    return requested is not None and requested.is_custom


def _drop_locked_values(
    context: AccessorContext,
    row: Model,
    values: dict[str, object],
    locked_fields: list[SerializerField],
    given_fields: list[SerializerField],
) -> None:
    """Remove the locked fields from validated data. Refuse if the client tried to change one."""
    for field in locked_fields:
        name = written_attribute(field)
        if field in given_fields:
            is_unchanged = name in values and _equals_stored_value(row, name, values[name])
            if not is_unchanged:
                raise refusal(context.accessor, CHANGE, row)
        values.pop(name, None)


def _repeats_what_was_read(
    row: Model, field: SerializerField, data: Mapping[object, object]
) -> bool:
    """Nested and dotted input is validated into dicts, which never equal the stored rows."""
    is_nested = isinstance(field, BaseSerializer) and bool(field.source_attrs)
    if not is_nested and len(field.source_attrs) < 2:
        return False
    try:
        stored_value = field.get_attribute(row)
    except (AttributeError, KeyError, SkipField):
        return False
    given_value = data.get(field.field_name, empty)
    if stored_value is None:
        return given_value is None

    state = view_state_of(field) or ViewState()
    had_guarded_output = state.has_guarded_output
    shown_value = field.to_representation(stored_value)
    state.has_guarded_output = had_guarded_output  # this is not the response
    return bool(shown_value == given_value)


def _equals_stored_value(row: Model, name: str, value: object) -> bool:
    stored_value: Any = getattr(row, name, None)
    if hasattr(stored_value, "all") and isinstance(value, list):
        return _are_rows(value) and set(stored_value.all()) == set(value)
    return bool(stored_value == value)


def _are_rows(values: list[object]) -> bool:
    return all(isinstance(value, Model) for value in values)


def _is_null_for_hidden_row(
    context: AccessorContext, row: Model, field: SerializerField, data: Mapping[object, object]
) -> bool:
    """A hidden row that is nested reads as null, so sending that back must not unlink it."""
    is_one_nested_row = isinstance(field, BaseSerializer) and list_child(field) is None
    if not is_one_nested_row or len(field.source_attrs) != 1:
        return False
    if data.get(field.field_name, empty) is not None:
        return False
    nested_row = getattr(row, written_attribute(field), None)
    return isinstance(nested_row, Model) and bool(hidden_members(context, field, [nested_row]))


def _keep_hidden_members(
    context: AccessorContext, row: Model, field: SerializerField, values: dict[str, object]
) -> None:
    """The client cannot send back members that it was not shown, so they must not be removed."""
    name = written_attribute(field)
    relation = relation_named(type(row), name)
    new_members = values.get(name)
    if relation is None or not is_registered(related_model(relation)):
        return
    # Nested input is a list of dicts, even when it is empty, and has no place for a row.
    if isinstance(innermost_field(field), BaseSerializer):
        return
    if isinstance(new_members, list) and _are_rows(new_members):
        stored_members = list(getattr(row, name).all())
        hidden = hidden_members(context, field, stored_members)
        new_members.extend(member for member in hidden if member not in new_members)


def limit_offered_fields(serializer: SerializerField, row: Model | None) -> None:
    """Make a form, or a response to OPTIONS, offer just what would be accepted."""
    serializer = item_serializer(serializer)
    context = accessor_context_for(serializer)
    model = serializer_model(serializer)
    if context is None or model is None or not is_registered(model):
        return
    for field in writable_fields(serializer):
        if row is not None:
            is_offered = _may_offer_on_stored_row(context, serializer, row, field)
        else:
            is_offered = may_offer_on_new_row(context, model, written_attribute(field))
        field.read_only = not is_offered


def _may_offer_on_stored_row(
    context: AccessorContext, serializer: SerializerField, row: Model, field: SerializerField
) -> bool:
    if not _may_change(context, serializer, row, field):
        return False
    # A form shows the present value.
    return field.write_only or _may_read(context, serializer, row, field)
