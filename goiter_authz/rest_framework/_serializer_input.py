"""What a serializer accepts, and offers in a form: no field that the accessor may not set.

A field that may not be changed is *locked*. A client may leave it out, or send back its present
value, as a PUT does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from django.db.models import Model
from rest_framework.serializers import BaseSerializer

from goiter_authz._core.actions import CHANGE, VIEW
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.refusals import refusal
from goiter_authz._guards.field_access import (
    fields_to_check,
    may_change_field,
    may_offer_on_new_row,
    may_read_on_row,
)
from goiter_authz._guards.object_access import is_allowed_or_unguarded
from goiter_authz._guards.relations import related_model, relation_named
from goiter_authz._guards.type_aliases import Relation
from goiter_authz._guards.writes.blocks import current_write_guard
from goiter_authz._guards.writes.owners import default_owner_field
from goiter_authz.rest_framework._request_action import request_action
from goiter_authz.rest_framework._serializer_introspection import (
    AnySerializer,
    SerializerField,
    accessor_context_for,
    is_waived_object,
    item_serializer,
    read_paths,
    required_fields,
    serializer_model,
    writable_fields,
    written_attribute,
)


class InputGuard:
    """Checks the input of a serializer for one row, and remembers which fields it sets."""

    def __init__(self, serializer: AnySerializer) -> None:
        self.serializer = serializer
        # None until some input is validated. In a list, it gathers those of every item.
        self._written_attributes: set[str] | None = None

    def written_fields(self) -> FieldNames:
        """Return the fields to check when the serializer saves: all, unless it is known better."""
        model = serializer_model(self.serializer)
        if model is None or self._written_attributes is None:
            return ()
        if required_fields(self.serializer) is not ANY_FIELD:
            return ()
        return fields_to_check(model, self._written_attributes)

    def to_internal_value(self, original: Callable[[object], object], data: object) -> object:
        context = accessor_context_for(self.serializer)
        if context is None or not isinstance(data, Mapping):
            return original(data)
        fields = writable_fields(self.serializer)
        given_fields = _fields_given_in(data, fields)
        row = stored_instance(self.serializer)
        if not row:
            self._make_owner_optional(context, fields)
            values = original(data)
            self._declare_written(given_fields)
            return values

        locked_fields = [
            field for field in fields if not _may_change(context, self.serializer, row, field)
        ]
        for field in locked_fields:
            field.required = False
        # Before validation, whose errors could tell of a hidden value.
        for field in locked_fields:
            if field in given_fields and not may_read_on_row(context, row, field.source_attrs):
                raise refusal(context.accessor, CHANGE, row)
        values = original(data)
        if isinstance(values, dict):
            _drop_locked_values(context, row, values, locked_fields, given_fields)
            _keep_hidden_members(context, row, values)
        self._declare_written([field for field in given_fields if field not in locked_fields])
        return values

    def _make_owner_optional(self, context: AccessorContext, fields: list[SerializerField]) -> None:
        model = serializer_model(self.serializer)
        config = get_model_config(model) if model else None
        owner_field = default_owner_field(context, config) if config else None
        if owner_field is None:
            return
        for field in fields:
            if written_attribute(field) == owner_field.name:
                field.required = False

    def _declare_written(self, fields: list[SerializerField]) -> None:
        model = serializer_model(self.serializer)
        if model is None or not is_registered(model):
            return
        if self._written_attributes is None:
            self._written_attributes = set()
        self._written_attributes.update(written_attribute(field) for field in fields)
        # For a view that saves the validated data without the serializer's save().
        write_guard = current_write_guard()
        if write_guard is not None:
            write_guard.declare_model_fields(model, self.written_fields())


def stored_instance(serializer: AnySerializer) -> Model | None:
    """Return the stored row of a registered model that the serializer changes, if any."""
    row = serializer.instance
    if isinstance(row, Model) and is_registered(type(row)) and not row._state.adding:
        return row
    return None


def _fields_given_in(
    data: Mapping[object, object], fields: list[SerializerField]
) -> list[SerializerField]:
    # Form data spells nested input as "address.city" or "tags[0]".
    given_names = {str(key).partition(".")[0].partition("[")[0] for key in data}
    return [field for field in fields if field.field_name in given_names]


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


def _equals_stored_value(row: Model, name: str, value: object) -> bool:
    stored_value: Any = getattr(row, name, None)
    if hasattr(stored_value, "all") and isinstance(value, list):
        return _are_rows(value) and set(stored_value.all()) == set(value)
    return bool(stored_value == value)


def _are_rows(values: list[object]) -> bool:
    return all(isinstance(value, Model) for value in values)


def to_many_inputs(
    model: type[Model], values: Mapping[str, object]
) -> Iterator[tuple[str, Relation, list[Model]]]:
    """Yield each to-many relation to a registered model that validated data sets.

    It comes with its attribute name and its new members.
    """
    for name, value in values.items():
        relation = relation_named(model, name)
        if relation is None or not is_registered(related_model(relation)):
            continue
        if isinstance(value, list) and _are_rows(value):
            yield name, relation, value


def _keep_hidden_members(context: AccessorContext, row: Model, values: dict[str, object]) -> None:
    """The client cannot send back members that it was not shown, so they must not be removed."""
    for name, _relation, new_members in to_many_inputs(type(row), values):
        stored_members = set(getattr(row, name).all())
        prefetch_objects(context, stored_members)
        for member in stored_members:
            if not is_allowed_or_unguarded(context, VIEW, member, ANY_FIELD):
                new_members.append(member)


def limit_offered_fields(serializer: SerializerField, row: Model | None) -> None:
    """Make a form, or a response to OPTIONS, offer just what would be accepted."""
    serializer = item_serializer(serializer)
    context = accessor_context_for(serializer)
    model = serializer_model(serializer)
    if context is None or model is None or not is_registered(model):
        return
    for field in writable_fields(serializer):
        if row:
            is_offered = _may_offer_on_stored_row(context, serializer, row, field)
        else:
            is_offered = may_offer_on_new_row(context, model, written_attribute(field))
        field.read_only = not is_offered


def _may_offer_on_stored_row(
    context: AccessorContext, serializer: SerializerField, row: Model, field: SerializerField
) -> bool:
    if not _may_change(context, serializer, row, field):
        return False
    if field.write_only:
        return True
    # A form shows the present value.
    return all(may_read_on_row(context, row, path) for path in read_paths(serializer, field))
