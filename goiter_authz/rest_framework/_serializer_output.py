"""What a serializer shows: no hidden row, and no hidden field."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from django.core.exceptions import ImproperlyConfigured, ObjectDoesNotExist
from django.db.models import Model, QuerySet
from django.db.models.manager import BaseManager
from rest_framework.fields import Field
from rest_framework.serializers import BaseSerializer
from rest_framework.utils.serializer_helpers import ReturnDict, ReturnList

from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._guards.attachment import attach, attached, detach
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.read_guard import NOT_PRINTED, ReadGuard
from goiter_authz._guards.relations import (
    field_behind_attribute,
    is_computed_attribute,
    relation_named,
)
from goiter_authz.rest_framework._link_names import guard_link_names
from goiter_authz.rest_framework._serializer_introspection import (
    SerializerField,
    accessor_context_for,
    delegates_of,
    fields_of,
    innermost_field,
    is_waived_object,
    item_serializer,
    list_child,
    required_fields,
    serializer_model,
)
from goiter_authz.rest_framework._serializer_sources import (
    guards_its_value,
    is_filtered_list,
    item_path,
    keys_to_parent,
    read_paths,
)

# DRF's own to_representation().
Render = Callable[[Any], Any]


@dataclass
class _Rendering:
    """Attached to the root serializer while it renders a response."""

    read_guard: ReadGuard | None


class _GuardedOutput:
    """Attached to a root serializer whose output has passed the read guard."""


class _ReusesValues:
    """Attached to a serializer whose fields take computed values from the read guard."""


@contextmanager
def rendering(field: SerializerField, rows: Sequence[object]) -> Iterator[ReadGuard | None]:
    """Give the one read guard that serves a whole response, or None if the guards are waived.

    The outermost call makes it, and reads ahead for all that is nested.
    """
    root = field.root
    under_way = attached(root, _Rendering)
    if under_way is not None:
        yield under_way.read_guard
        return
    context = accessor_context_for(field)
    read_guard = None if context is None else ReadGuard(context, calls_methods=True)
    attach(root, _Rendering(read_guard))
    if field is root:
        attach(root, _GuardedOutput())
    try:
        if read_guard is not None:
            _read_ahead(read_guard, field, rows)
        yield read_guard
    finally:
        detach(root, _Rendering)


def render_list(field: SerializerField, render: Render, data: Iterable[object]) -> object:
    """Render a list of nested rows, of keys or of names, without the hidden rows."""
    items = list(data.all() if isinstance(data, BaseManager) else data)
    with rendering(field, items) as read_guard:
        if read_guard is None:
            return render(items)
        if field.parent is not None and isinstance(data, QuerySet):
            are_columns = not all(isinstance(item, Model) for item in items)
            if are_columns and not read_guard.may_read(data):
                return render([])
        prefetch_objects(read_guard.context, items)
        return render([item for item in items if is_item_shown(read_guard, field, item)])


def is_item_shown(read_guard: ReadGuard, list_field: SerializerField, item: object) -> bool:
    """Does a list, or a nested serializer, show this item?"""
    if not _may_show_under_parent(read_guard, list_field, item):
        return False
    child = innermost_field(list_field)
    if isinstance(child, BaseSerializer):
        return read_guard.may_view(item, required_fields(child))
    path = item_path(list_field)
    if path == ["pk"]:
        return read_guard.may_view(item, ANY_FIELD)
    return read_guard.may_read(item, path)


def _may_show_under_parent(read_guard: ReadGuard, field: SerializerField, row: object) -> bool:
    key_names = keys_to_parent(field, row)
    return not key_names or read_guard.may_view(row, key_names)


def render_row(serializer: SerializerField, render: Render, row: object) -> object:
    """Render one row without its hidden fields. A hidden row that is nested becomes None."""
    with rendering(serializer, [row]) as read_guard:
        if read_guard is None or is_waived_object(serializer, row):
            return render(row)
        if not isinstance(row, Model):
            _refuse_rows_of_values(serializer)
        if not _may_show_under_parent(read_guard, serializer, row):
            return None
        if read_guard.may_view(row, required_fields(serializer)):
            _reuse_computed_values(serializer)
            data = _without_hidden_fields(read_guard, serializer, row, render(row))
            guard_link_names(read_guard, data)
            return data
        if isinstance(row, Model) and _is_top_level(serializer):
            data = _render_key_only(serializer, row)
            guard_link_names(read_guard, data)
            return data
        return None


def _reuse_computed_values(serializer: SerializerField) -> None:
    """The read guard runs each property to see what it reads. DRF need not run it again."""
    if attached(serializer, _ReusesValues) is not None:
        return
    attach(serializer, _ReusesValues())
    for field in _readable_fields(serializer):
        if field.source_attrs and type(field).get_attribute is Field.get_attribute:
            wrap_method(field, "get_attribute", partial(_get_attribute, field))


def _get_attribute(
    field: SerializerField, original: Callable[[object], object], instance: object
) -> object:
    under_way = attached(field.root, _Rendering)
    if under_way is None or under_way.read_guard is None:
        return original(instance)
    row = instance
    for index, name in enumerate(field.source_attrs):
        if not isinstance(row, Model):
            break
        if is_computed_attribute(row.__class__, name):
            observation = under_way.read_guard.computed(row, name)
            if observation is None or observation.error is not None:
                break  # DRF has its own answer to each kind of error
            # DRF follows a source through dicts as it does through attributes.
            stand_in = observation.value
            for step in reversed(field.source_attrs[: index + 1]):
                stand_in = {step: stand_in}
            return original(stand_in)
        if index + 1 == len(field.source_attrs):
            break
        try:
            row = getattr(row, name)
        except (AttributeError, ObjectDoesNotExist):
            break
    return original(instance)


def _without_hidden_fields(
    read_guard: ReadGuard, serializer: SerializerField, row: object, data: object
) -> object:
    may_view_all = read_guard.may_read(row)
    fields = fields_of(serializer)

    def may_read_field(field: SerializerField) -> bool:
        for path in read_paths(serializer, field):
            if may_view_all and _stays_on_row(row, path):
                continue
            if not read_guard.may_read(row, path):
                return False
        return True

    def may_show_undeclared() -> bool:
        """An override of to_representation() can read the row, and rename or wrap any field."""
        return may_view_all and all(map(may_read_field, _readable_fields(serializer)))

    if not isinstance(data, Mapping):
        return data if may_show_undeclared() and _may_show_output(read_guard, data) else None
    delegated_names = _delegated_names(serializer, row)
    has_undeclared = any(name not in fields and name not in delegated_names for name in data)
    shows_undeclared = has_undeclared and may_show_undeclared()

    def is_shown(name: str) -> bool:
        if name in delegated_names:
            return True
        if name not in fields:
            return shows_undeclared
        return may_read_field(fields[name])

    return {
        name: value
        for name, value in data.items()
        if is_shown(name) and _may_show_output(read_guard, value)
    }


def _delegated_names(serializer: SerializerField, row: object) -> set[str]:
    """Return the names in the output that a polymorphic serializer's delegate has guarded."""
    names: set[str] = set()
    for delegate in delegates_of(serializer):
        if serializer_model(delegate) is row.__class__:
            names.update(fields_of(delegate))
            names.add(getattr(serializer, "resource_type_field_name", ""))
    return names


def _stays_on_row(row: object, path: Sequence[str]) -> bool:
    """Spares the commonest fields a check each, on a row that may be viewed whole."""
    if not path:
        return True
    if path[1:] == [NOT_PRINTED]:
        return not (isinstance(row, Model) and is_computed_attribute(row.__class__, path[0]))
    if not isinstance(row, Model) or len(path) > 1:
        return False
    model = row.__class__
    is_field = field_behind_attribute(model, path[0]) is not None
    return is_field and relation_named(model, path[0]) is None


def _may_show_output(read_guard: ReadGuard, value: object) -> bool:
    """A method field or an override can put rows in the output that no declared source names."""
    if isinstance(value, ReturnDict | ReturnList):
        return is_guarded_output(value) or may_show_unguarded(read_guard, value.serializer)
    if isinstance(value, Model | QuerySet | BaseManager):
        return read_guard.may_read(value)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return all(_may_show_output(read_guard, item) for item in value)
    return True


def is_guarded_output(data: ReturnDict[str, object] | ReturnList[object]) -> bool:
    """Has this ``serializer.data`` passed the read guard?"""
    return attached(data.serializer, _GuardedOutput) is not None


def may_show_unguarded(read_guard: ReadGuard, serializer: SerializerField) -> bool:
    """A serializer that the host's code ran by itself has hidden nothing."""
    instance = getattr(serializer, "instance", None)
    rows = read_guard.values_at([instance], [])
    return read_guard.may_read(instance) and _may_read_all_fields(read_guard, serializer, rows)


def _may_read_all_fields(
    read_guard: ReadGuard, field: SerializerField, values: Sequence[object]
) -> bool:
    if not values:
        return True
    if is_filtered_list(field) and not read_guard.may_read_on_all(values, item_path(field)):
        return False
    item = item_serializer(field)
    if not isinstance(item, BaseSerializer):
        return True
    if not read_guard.may_read_on_all(values):
        return False
    for inner in _readable_fields(item):
        if not all(read_guard.may_read_on_all(values, path) for path in read_paths(item, inner)):
            return False
        if guards_its_value(inner):
            inner_values = read_guard.values_at(values, inner.source_attrs)
            if not _may_read_all_fields(read_guard, inner, inner_values):
                return False
    return True


def _readable_fields(serializer: SerializerField) -> list[SerializerField]:
    return [field for field in fields_of(serializer).values() if not field.write_only]


def _is_top_level(serializer: SerializerField) -> bool:
    """Is it the root serializer, or the child of a list that is the root?"""
    return serializer.root in (serializer, serializer.parent) and not serializer.field_name


def _was_given_input(serializer: SerializerField) -> bool:
    return hasattr(serializer.root, "initial_data")


def _render_key_only(serializer: SerializerField, row: Model) -> dict[str, object]:
    """Whoever has just written a row that they may not view is told its key, and no more."""
    if not _was_given_input(serializer):
        return {}
    key_sources = (["pk"], [row._meta.pk.name])
    keys = {}
    for field in _readable_fields(serializer):
        if field.source_attrs not in key_sources:
            continue
        # A key that is a relation must not be printed as the related row.
        value = field.get_attribute(row)
        if value is not None and not isinstance(value, Model):
            keys[str(field.field_name)] = field.to_representation(value)
    return keys


def _refuse_rows_of_values(serializer: SerializerField) -> None:
    """A dict cannot be checked, so it may be shown only if it is the caller's own input."""
    model = serializer_model(serializer)
    if model is None or not is_registered(model) or _was_given_input(serializer):
        return
    if required_fields(serializer) is ANY_FIELD:
        raise ImproperlyConfigured(
            f"{type(serializer).__name__} can hide fields only of model instances. Do not give it "
            "the rows of values()."
        )


def _read_ahead(read_guard: ReadGuard, field: SerializerField, values: Sequence[object]) -> None:
    """Prefetch what the checks will need, so that the queries do not grow with the rows.

    ``values`` are what the field is given or, if it is a list, their items.
    """
    if not values:
        return
    prefetch_objects(read_guard.context, values)
    item = list_child(field) if is_filtered_list(field) else field
    if not isinstance(item, BaseSerializer):
        if item is not field:
            read_guard.read_ahead(values, item_path(field))
        return

    shown = [value for value in values if read_guard.may_view(value, ANY_FIELD)]
    for delegate in delegates_of(item):
        model = serializer_model(delegate) or Model
        _read_ahead(read_guard, delegate, [row for row in shown if isinstance(row, model)])
    for inner in _readable_fields(item):
        for path in read_paths(item, inner):
            if len(shown) > 1 and not _stays_on_row(shown[0], path):
                read_guard.read_ahead(shown, path)
        if guards_its_value(inner):
            _read_ahead(read_guard, inner, read_guard.values_at(shown, inner.source_attrs))
