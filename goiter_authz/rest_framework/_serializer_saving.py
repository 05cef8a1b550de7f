"""Runs a handler, or a serializer's ``save()``, under the write guard."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rest_framework.exceptions import ValidationError
from rest_framework.request import Request
from rest_framework.serializers import as_serializer_error

from goiter_authz._guards.attachment import attached
from goiter_authz._guards.writes.blocks import check_created, current_write_guard, guard_writes
from goiter_authz._guards.writes.moves import InvalidPlacement
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz.rest_framework._driven_models import declare_driven_fields, watch_driven_models
from goiter_authz.rest_framework._hidden_members import (
    note_hidden_members,
    require_hidden_members_kept,
)
from goiter_authz.rest_framework._serializer_input import InputGuard, stored_instance
from goiter_authz.rest_framework._serializer_introspection import (
    AnySerializer,
    guarded_request,
    view_state_of,
)


@contextmanager
def guard_api_writes(request: Request) -> Iterator[WriteGuard]:
    """``guard_writes()`` for DRF, where a row in the wrong place is a 400."""
    try:
        with guard_writes(request, []) as write_guard:
            yield write_guard
    except InvalidPlacement as error:
        raise ValidationError(as_serializer_error(error)) from None


def guarded_validation(
    serializer: AnySerializer, validate: Callable[..., object], *args: Any, **kwargs: Any
) -> object:
    """Name the input's models to the write guard, for a view that saves without ``save()``."""
    write_guard = current_write_guard()
    if write_guard is None or serializer.parent is not None or guarded_request(serializer) is None:
        return validate(*args, **kwargs)
    watch_driven_models(write_guard, serializer)  # a validator may write too
    values = validate(*args, **kwargs)
    declare_driven_fields(write_guard, serializer)
    note_hidden_members(write_guard, serializer)
    return values


def guarded_save(serializer: AnySerializer, save: Callable[..., object], **kwargs: Any) -> object:
    request = guarded_request(serializer)
    if request is None:
        return save(**kwargs)
    state = view_state_of(serializer)
    is_creating = serializer.instance is None

    with guard_api_writes(request) as write_guard:
        if state is not None:
            for row in filter(state.may_be_saved, state.checked_objects):
                write_guard.mark_authorized(row)
        declare_driven_fields(write_guard, serializer)
        note_hidden_members(write_guard, serializer)
        stored_row = stored_instance(serializer)
        input_guard = attached(serializer, InputGuard)
        if stored_row is not None and input_guard is not None:
            write_guard.declare_instance_fields(stored_row, input_guard.written_fields())
        saved = save(**kwargs)
        if is_creating:
            check_created(saved if isinstance(saved, list | tuple) else [saved])
        require_hidden_members_kept(write_guard)
        return saved
