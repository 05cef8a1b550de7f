"""What a serializer shows: no hidden row, and no hidden field."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model, prefetch_related_objects
from django.db.models.manager import BaseManager
from rest_framework.relations import ManyRelatedField
from rest_framework.serializers import BaseSerializer

from goiter_authz._core.actions import VIEW
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._guards.attachment import attach, attached, detach
from goiter_authz._guards.field_access import may_read_on_row
from goiter_authz._guards.object_access import is_allowed_or_unguarded
from goiter_authz._guards.relations import relation_named
from goiter_authz.rest_framework._serializer_introspection import (
    SerializerField,
    accessor_context_for,
    fields_of,
    is_waived_object,
    item_serializer,
    read_paths,
    required_fields,
    serializer_model,
)

# DRF's own to_representation().
Render = Callable[[Any], Any]


@dataclass
class _Rendering:
    """Attached to the root serializer while it renders a response."""

    context: AccessorContext | None


@contextmanager
def rendering_context(
    field: SerializerField, rows: Sequence[object]
) -> Iterator[AccessorContext | None]:
    """Give the one context that serves a whole response, or None if the guards are waived.

    The outermost call makes it, and reads ahead for all that is nested.
    """
    root = field.root
    rendering = attached(root, _Rendering)
    if rendering is not None:
        yield rendering.context
        return
    context = accessor_context_for(field)
    attach(root, _Rendering(context))
    try:
        if context is not None:
            _read_ahead(context, field, rows)
        yield context
    finally:
        detach(root, _Rendering)


def render_list(field: SerializerField, render: Render, data: Iterable[object]) -> object:
    """Render a list of nested rows, or of keys, without the hidden rows."""
    rows = list(data.all() if isinstance(data, BaseManager) else data)
    fields = _fields_shown_by_list(field)
    with rendering_context(field, rows) as context:
        if context is None:
            return render(rows)
        prefetch_objects(context, rows)
        return render([row for row in rows if is_allowed_or_unguarded(context, VIEW, row, fields)])


def _fields_shown_by_list(field: SerializerField) -> FieldNames:
    child_relation = getattr(field, "child_relation", None)
    if child_relation is None:
        return required_fields(field)
    if child_relation.use_pk_only_optimization():
        return ANY_FIELD  # it shows only keys
    return ()


def render_row(serializer: SerializerField, render: Render, row: object) -> object:
    """Render one row without its hidden fields. A hidden row that is nested becomes None."""
    with rendering_context(serializer, [row]) as context:
        if context is None or is_waived_object(serializer, row):
            return render(row)
        if not isinstance(row, Model):
            _refuse_rows_of_values(serializer)
            return render(row)
        if is_allowed_or_unguarded(context, VIEW, row, required_fields(serializer)):
            return _without_hidden_fields(context, serializer, row, render(row))
        if _is_top_level(serializer):
            return _render_key_only(serializer, render, row)
        return None


def _without_hidden_fields(
    context: AccessorContext, serializer: SerializerField, row: Model, data: object
) -> object:
    may_view_all = is_allowed_or_unguarded(context, VIEW, row)
    if not isinstance(data, Mapping):
        return data if may_view_all else None
    fields = fields_of(serializer)

    def is_shown(name: str) -> bool:
        if name not in fields:
            # An override of to_representation() added it, and could have read any field.
            return may_view_all
        for path in read_paths(serializer, fields[name]):
            stays_on_row = len(path) <= 1
            if may_view_all and stays_on_row:
                continue
            if not may_read_on_row(context, row, path):
                return False
        return True

    return {name: value for name, value in data.items() if is_shown(name)}


def _is_top_level(serializer: SerializerField) -> bool:
    """Is it the root serializer, or the child of a list that is the root?"""
    return serializer.root in (serializer, serializer.parent) and not serializer.field_name


def _was_given_input(serializer: SerializerField) -> bool:
    return hasattr(serializer.root, "initial_data")


def _render_key_only(serializer: SerializerField, render: Render, row: Model) -> dict[str, object]:
    """Whoever has just written a row that they may not view is told its key, and no more."""
    if not _was_given_input(serializer):
        return {}
    key_sources = (["pk"], [row._meta.pk.name])
    key_names = [
        name for name, field in fields_of(serializer).items() if field.source_attrs in key_sources
    ]
    return {name: value for name, value in render(row).items() if name in key_names}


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


def _read_ahead(
    context: AccessorContext, serializer: SerializerField, rows: Sequence[object]
) -> None:
    """Prefetch what the checks will need, so that the queries do not grow with the rows."""
    prefetch_objects(context, rows)
    item = item_serializer(serializer)
    for field in fields_of(item).values():
        if field.write_only:
            continue
        for path in _paths_to_related_rows(item, field):
            related_rows = rows
            for name in path:
                related_rows = _fetch_related_rows(related_rows, name)
                prefetch_objects(context, related_rows)
            if related_rows and isinstance(field, BaseSerializer):
                _read_ahead(context, field, related_rows)


def _paths_to_related_rows(serializer: SerializerField, field: SerializerField) -> list[list[str]]:
    if isinstance(field, BaseSerializer | ManyRelatedField):
        return [field.source_attrs]
    return [path[:-1] for path in read_paths(serializer, field)]  # the last step is a value


def _fetch_related_rows(rows: Sequence[object], name: str) -> list[Model]:
    """Return the rows behind one attribute of all these rows, if one query can fetch them."""
    stored_rows = [row for row in rows if isinstance(row, Model) and not row._state.adding]
    if len({type(row) for row in stored_rows}) != 1:
        return []
    if relation_named(type(stored_rows[0]), name):
        prefetch_related_objects(stored_rows, name)
    elif name not in vars(stored_rows[0]):  # where Prefetch(to_attr=...) would have put them
        return []
    related_rows: list[Model] = []
    for row in stored_rows:
        values = _as_list(getattr(row, name, None))
        related_rows.extend(value for value in values if isinstance(value, Model))
    return related_rows


def _as_list(value: object) -> list[object]:
    if isinstance(value, BaseManager):
        return list(value.all())
    if isinstance(value, list):
        return value
    return [value]
