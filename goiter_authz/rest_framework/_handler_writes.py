"""Tells the write guard what a view's handler is known to write, before it runs."""

from __future__ import annotations

from typing import TYPE_CHECKING

from django.db.models import Model
from rest_framework.permissions import SAFE_METHODS

from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz.rest_framework._driven_models import watch_driven_models
from goiter_authz.rest_framework._hidden_members import note_hidden_members
from goiter_authz.rest_framework._request_action import RequestAction, view_model
from goiter_authz.rest_framework._serializer_introspection import serializer_model
from goiter_authz.rest_framework._view_state import ViewState

if TYPE_CHECKING:  # DRF imports our classes while it defines APIView, if its settings name them
    from rest_framework.views import APIView


def prepare_write_guard(
    write_guard: WriteGuard,
    view: APIView,
    requested: RequestAction,
    state: ViewState,
) -> None:
    model = view_model(view)
    write_guard.watch(model)
    # Under whatever action it was checked.
    is_destroy = view.request.method == "DELETE" and not requested.is_custom
    may_delete = is_destroy or requested.stands_in_for_writes
    checked_objects = state.checked_objects
    for obj in checked_objects:
        write_guard.remember_key(obj)
        if state.may_be_saved(obj):
            write_guard.mark_authorized(obj, may_delete=may_delete)

    if requested.stands_in_for_writes:
        write_guard.accept_actions(model, [requested.action])
    elif not is_destroy and view.request.method not in SAFE_METHODS:
        _watch_serializer_class(write_guard, view, checked_objects[-1] if checked_objects else None)


def _watch_serializer_class(write_guard: WriteGuard, view: APIView, obj: Model | None) -> None:
    """A handler may make the view's serializer itself, and no guard sees that one being used."""
    try:
        serializer_class = view.get_serializer_class()  # type: ignore[attr-defined]
    except (AssertionError, AttributeError):  # DRF's way to say that there is none
        serializer_class = getattr(view, "serializer_class", None)
    if serializer_class is None:
        return
    try:
        context = {"request": view.request, "view": view}
        if hasattr(view, "get_serializer_context"):
            context.update(view.get_serializer_context())
        serializer = serializer_class(obj, context=context)
        watch_driven_models(write_guard, serializer)
    except (AttributeError, KeyError, TypeError):
        # It needs arguments or context that only the view can give it.
        model = serializer_model(serializer_class)
        if model is not None:
            write_guard.watch(model)
        return
    note_hidden_members(write_guard, serializer)
