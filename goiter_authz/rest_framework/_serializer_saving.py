"""Runs a serializer's ``save()`` under the write guard."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from django.db.models import ForeignObjectRel, Model
from rest_framework.exceptions import ValidationError
from rest_framework.request import Request
from rest_framework.serializers import BaseSerializer, as_serializer_error

from goiter_authz._core.actions import CHANGE
from goiter_authz._core.constants import FieldNames
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.refusals import refusal
from goiter_authz._guards.attachment import attached
from goiter_authz._guards.object_access import is_guarded_row
from goiter_authz._guards.writes.blocks import check_created, guard_writes
from goiter_authz._guards.writes.moves import InvalidPlacement
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz.rest_framework._serializer_input import InputGuard, to_many_inputs
from goiter_authz.rest_framework._serializer_introspection import (
    AnySerializer,
    SerializerField,
    guarded_request,
    item_serializer,
    serializer_model,
    view_state_of,
    writable_fields,
)


@contextmanager
def guard_api_writes(
    request: Request, models: Iterable[type[Model]], authorized_rows: Iterable[Model]
) -> Iterator[WriteGuard]:
    """``guard_writes()`` for DRF, where a row in the wrong place is a 400."""
    try:
        with guard_writes(request, models) as write_guard:
            for row in authorized_rows:
                write_guard.mark_authorized(row)
            yield write_guard
    except InvalidPlacement as error:
        raise ValidationError(as_serializer_error(error)) from None


def guarded_save(serializer: AnySerializer, save: Callable[..., object], **kwargs: Any) -> object:
    request = guarded_request(serializer)
    if request is None:
        return save(**kwargs)
    state = view_state_of(serializer)
    checked_objects = state.checked_objects if state else []
    is_creating = serializer.instance is None
    fields_by_model = _written_fields_by_model(serializer)

    with guard_api_writes(request, fields_by_model.keys(), checked_objects) as write_guard:
        for model, fields in fields_by_model.items():
            write_guard.declare_model_fields(model, fields)
        _authorize_list_update(write_guard, serializer)
        _authorize_reverse_relations(write_guard, serializer)
        saved = save(**kwargs)
        if is_creating:
            check_created(saved if isinstance(saved, list | tuple) else [saved])
        return saved


def _written_fields(serializer: SerializerField) -> FieldNames:
    input_guard = attached(serializer, InputGuard)
    return input_guard.written_fields() if input_guard else ()


def _written_fields_by_model(serializer: SerializerField) -> dict[type[Model], FieldNames]:
    """Return the models that a serializer, and those nested in it, can write."""
    item = item_serializer(serializer)
    fields_by_model: dict[type[Model], FieldNames] = {}
    for field in writable_fields(item):
        if isinstance(field, BaseSerializer):
            fields_by_model.update(_written_fields_by_model(field))
    model = serializer_model(item)
    if model is not None:
        fields_by_model[model] = _written_fields(item)
    return fields_by_model


def _authorize_change(
    write_guard: WriteGuard, context: AccessorContext, row: Model, fields: FieldNames
) -> None:
    if not evaluate(context, CHANGE, row, None, fields).allowed:
        raise refusal(context.accessor, CHANGE, row)
    write_guard.mark_authorized(row)


def _authorize_list_update(write_guard: WriteGuard, serializer: AnySerializer) -> None:
    """A list's own ``update()`` is likely to use ``bulk_update()``, which sends no signal."""
    if not hasattr(serializer, "child"):
        return
    rows = list(serializer.instance or ())
    context = AccessorContext(write_guard.accessor)
    prefetch_objects(context, rows)
    fields = _written_fields(serializer.child)
    for row in rows:
        if is_guarded_row(row):
            _authorize_change(write_guard, context, row, fields)


def _authorize_reverse_relations(write_guard: WriteGuard, serializer: AnySerializer) -> None:
    """Setting ``account.projects`` changes each project, by ``update()`` and with no signal."""
    item = item_serializer(serializer)
    row = item.instance if isinstance(item.instance, Model) else None
    model = serializer_model(item) if row is None else type(row)
    data = serializer.validated_data
    if model is None:
        return
    context = AccessorContext(write_guard.accessor)
    validated_items = data if isinstance(data, list) else [data]
    for values in validated_items:
        for name, relation, new_members in to_many_inputs(model, values):
            if relation.concrete:
                continue  # a field of the row itself
            stored_members = set() if row is None else set(getattr(row, name).all())
            for member in stored_members.symmetric_difference(new_members):
                key_name = cast("ForeignObjectRel", relation).field.name
                _authorize_change(write_guard, context, member, [key_name])
