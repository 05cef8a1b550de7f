"""Stands between one request and its view's methods, so that overriding them drops no guard.

DRF makes a view instance for each request, and looks its handler up after the permissions ran, so
a permission class is in time to wrap it.

To draw its forms and to answer OPTIONS, DRF also *tries out* other methods: it puts a copy of the
request, with that method, in ``view.request``. The guard tells such a trial from the real request
by identity.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model
from django.http import Http404
from django.http.response import HttpResponseBase
from rest_framework.exceptions import NotFound
from rest_framework.permissions import SAFE_METHODS
from rest_framework.request import Request

from goiter_authz._core.actions import ADD, CHANGE, VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.refusals import announce_refusal
from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.field_access import has_field_rules, may_read_on_list
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.object_access import (
    ObjectAccess,
    may_act_by_model_level_rule,
    object_access,
)
from goiter_authz._guards.read_guard import ReadGuard
from goiter_authz._tenancy.request import accessor_of
from goiter_authz._tenancy.url_lookups import not_found_as_404
from goiter_authz.models._references import unfiltered
from goiter_authz.rest_framework._filters import narrow_for_view
from goiter_authz.rest_framework._handler_writes import prepare_write_guard
from goiter_authz.rest_framework._hidden_members import require_hidden_members_kept
from goiter_authz.rest_framework._list_guard import ListGuard
from goiter_authz.rest_framework._request_action import (
    RequestAction,
    action_fields,
    request_action,
    view_fields,
    view_model,
)
from goiter_authz.rest_framework._response_data import shows_hidden_rows
from goiter_authz.rest_framework._serializer_guard import guard_serializer_tree
from goiter_authz.rest_framework._serializer_input import limit_offered_fields
from goiter_authz.rest_framework._serializer_introspection import AnySerializer
from goiter_authz.rest_framework._serializer_saving import guard_api_writes
from goiter_authz.rest_framework._view_state import ViewState

if TYPE_CHECKING:  # DRF imports our classes while it defines APIView, if its settings name them
    from rest_framework.views import APIView

Handler: TypeAlias = Callable[..., HttpResponseBase]


def guard_view(view: APIView) -> ViewGuard:
    """Return the view's guard, installing it the first time."""
    guard = attached(view, ViewGuard)
    if guard is None:
        guard = ViewGuard(view)
        guard.install()
    return guard


class ViewGuard:
    """Checks a request's objects, guards its serializers and saves, and vets its response."""

    def __init__(self, view: APIView) -> None:
        self.view = view
        self.request = view.request  # the real one, never a trial
        self.state = ViewState()
        self._list_guard = ListGuard(view, self.state)
        # For permission_denied(), which DRF does not tell what was refused.
        self._last_checked_object: Model | None = None
        self._refuse_as_not_found = False
        # Fetched before the handler ran, and kept for its first get_object().
        self._prefetched_object: Model | None = None
        # For the form of a trial.
        self._last_fetched_object: Model | None = None

    def install(self) -> None:
        view = self.view
        wrap_method(view, "permission_denied", self._permission_denied)
        wrap_method(view, "check_object_permissions", self._check_object_permissions)
        wrap_method(view, "get_object", self._get_object)
        wrap_method(view, "get_serializer", self._get_serializer)
        self._list_guard.install()
        requested = request_action(view, self.request)
        if requested is not None:
            self.state.action = requested.action
            wrap_method(view, str(self.request.method).lower(), partial(self._handle, requested))
        attach(view, self)
        attach(view, self.state)

    def has_object_permission(self, request: Request, obj: Model) -> bool:
        """Decide on an object, and remember whether a refusal should be a 404."""
        access = self._object_access(request, obj)
        self._refuse_as_not_found = access is ObjectAccess.HIDDEN
        return access is ObjectAccess.ALLOWED

    def _accessor_context(self) -> AccessorContext:
        return AccessorContext(accessor_of(self.request))

    def _is_trial(self) -> bool:
        return self.view.request is not self.request

    # Objects

    def _object_access(self, request: Request, obj: Model) -> ObjectAccess:
        requested = request_action(self.view, request)
        return object_access(
            self._accessor_context(),
            request,
            obj,
            requested.action if requested else None,
            view_fields=view_fields(self.view),
            action_fields=action_fields(self.view, requested) if requested else (),
        )

    def _permission_denied(
        self, original: Callable[..., None], request: Request, *args: Any, **kwargs: Any
    ) -> None:
        is_hidden = self._refuse_as_not_found
        self._refuse_as_not_found = False
        if request is self.request:
            requested = request_action(self.view, request)
            action = requested.action if requested else None
            checked_object = self._last_checked_object
            target = view_model(self.view) if checked_object is None else checked_object
            announce_refusal(accessor_of(request), action, target)
        if is_hidden:
            raise NotFound  # not Http404, which would end a page that only tries a method out
        original(request, *args, **kwargs)

    def _check_object_permissions(
        self, original: Callable[[Request, Model], None], request: Request, obj: Model
    ) -> None:
        self._last_checked_object = obj
        original(request, obj)
        self._refuse_as_not_found = False
        if request is not self.request:
            return
        self.state.note_checked(obj)
        if self._object_access(request, obj) is not ObjectAccess.ALLOWED:
            self.state.waived_objects.append(obj)  # so another class must have admitted it

    def _get_object(self, original: Callable[..., Model], *args: Any, **kwargs: Any) -> Model:
        prefetched_object = self._prefetched_object
        self._prefetched_object = None
        is_trial = self._is_trial()
        if prefetched_object is not None and not is_trial and not args and not kwargs:
            return prefetched_object

        self.state.is_fetching_object = True
        try:
            with (
                not_found_as_404(self.view.kwargs.values()),
                self._list_guard.queryset_attribute.unnarrowed(),
            ):
                obj = original(*args, **kwargs)
        except Http404:
            raise NotFound from None
        finally:
            self.state.is_fetching_object = False

        # An override of get_object() may have forgotten the check.
        was_checked = any(obj is checked for checked in self.state.checked_objects)
        if is_trial or not was_checked:
            self.view.check_object_permissions(self.view.request, obj)
        self._last_fetched_object = obj
        return obj

    # Serializers

    def _get_serializer(
        self, original: Callable[..., AnySerializer], *args: Any, **kwargs: Any
    ) -> AnySerializer:
        serializer = original(*args, **kwargs)
        serializer_context = cast("dict[str, object]", serializer.context)
        serializer_context.setdefault("request", self.view.request)
        serializer_context.setdefault("view", self.view)
        guard_serializer_tree(serializer)
        if self._is_trial():
            row = None if self.view.request.method == "POST" else self._last_fetched_object
            limit_offered_fields(serializer, row)
        elif getattr(serializer, "many", False) and serializer.instance is not None:
            self.state.has_guarded_rows = True  # a guarded list drops its hidden rows
        return serializer

    # The handler

    def _handle(
        self, requested: RequestAction, handler: Handler, /, *args: Any, **kwargs: Any
    ) -> HttpResponseBase:
        # Nothing keeps a custom action from writing on a GET.
        may_write = self.request.method not in SAFE_METHODS or requested.is_custom
        if requested.is_on_object and hasattr(self.view, "get_object"):
            self._prefetch_object(may_write)  # the handler may never ask for it
        self._list_guard.queryset_attribute.narrow()
        if may_write:
            return self._handle_write(requested, handler, *args, **kwargs)
        response = handler(*args, **kwargs)
        self._ensure_guarded(requested, response)
        self._vet_unguarded_serializers(response, [])
        return response

    def _prefetch_object(self, may_write: bool) -> None:
        """An override of ``get_object()`` may create the row that it does not find."""
        view: Any = self.view
        if not may_write:
            self._prefetched_object = view.get_object()
            return
        with guard_api_writes(self.request) as write_guard:
            write_guard.watch(view_model(view))
            self._prefetched_object = view.get_object()

    def _handle_write(
        self, requested: RequestAction, handler: Handler, /, *args: Any, **kwargs: Any
    ) -> HttpResponseBase:
        needs_guarded_input = requested.action == CHANGE and not self._allows_all_fields(CHANGE)
        # The write may hide them, or delete them.
        read_guard = ReadGuard(self._accessor_context(), calls_methods=False)
        viewable_rows = [obj for obj in self.state.checked_objects if read_guard.may_view(obj)]

        with guard_api_writes(self.request) as write_guard:
            prepare_write_guard(write_guard, self.view, requested, self.state)
            response = handler(*args, **kwargs)
            require_hidden_members_kept(write_guard)
            self.state.has_written_rows = write_guard.has_seen_rows
            # A handler that returns an error keeps what it has written.
            has_effect = response.status_code < 400 or bool(write_guard.changed_rows)
            if has_effect and needs_guarded_input and not self.state.has_guarded_input:
                self.view.permission_denied(self.request)  # nothing kept it to its fields
            self._ensure_guarded(requested, response)
            new_rows = [new_row.obj for new_row in write_guard.new_rows.values()]
            self._vet_unguarded_serializers(response, [*viewable_rows, *new_rows])
            return response

    def _vet_unguarded_serializers(
        self, response: HttpResponseBase, known_rows: list[Model]
    ) -> None:
        if response.status_code >= 400:
            return  # a serializer's errors look just like its data
        data = getattr(response, "data", None)
        known_rows = [*known_rows, *self.state.waived_objects]
        if shows_hidden_rows(self._accessor_context(), data, known_rows):
            self.view.permission_denied(self.request)

    def _ensure_guarded(self, requested: RequestAction, response: HttpResponseBase) -> None:
        """Raise if the handler produced a successful response that no guard has seen."""
        view = self.view
        if response.status_code >= 400:
            return
        state = self.state
        if response.streaming and not state.has_guarded_rows and not state.checked_objects:
            self._expect_late_read(requested)
        # What a custom action wrote says nothing of what it read.
        is_plain_write = not requested.is_custom or requested.action in (ADD, CHANGE)
        has_guarded_write = state.has_written_rows and is_plain_write
        if state.has_guarded_rows or state.checked_objects or has_guarded_write:
            if self._could_show_hidden_fields(requested, response):
                view.permission_denied(self.request)
            return
        if requested.is_custom:
            # It read no narrowed rows, so a right to single rows says nothing about its response.
            if not may_act_by_model_level_rule(self.request, requested.action, view_model(view)):
                view.permission_denied(self.request)
            return
        is_about_model = not requested.is_on_object and requested.action != ADD
        if is_about_model and not hasattr(view, "get_queryset"):
            return  # AuthzPermission checked it for the whole model
        raise ImproperlyConfigured(
            f"{type(view).__name__} answered {self.request.method} past every guard. Read rows "
            "through get_queryset() or get_object(), and write them with save()."
        )

    def _expect_late_read(self, requested: RequestAction) -> None:
        """A generator reads its rows after the handler has returned, too late for a refusal."""
        if not requested.is_custom or not hasattr(self.view, "get_queryset"):
            return
        model = view_model(self.view)
        if not has_field_rules(self._accessor_context(), model):
            return
        rows = narrow_for_view(self.request, unfiltered(model).all(), self.view)
        if not may_read_on_list(self._accessor_context(), rows, ()):
            self.view.permission_denied(self.request)

    def _could_show_hidden_fields(
        self, requested: RequestAction, response: HttpResponseBase
    ) -> bool:
        shows_rows = self.request.method in SAFE_METHODS or requested.action in (VIEW, CHANGE)
        if requested.is_custom and not requested.is_on_object and not self.state.has_written_rows:
            shows_rows = True  # an export or a search, though it was sent as a POST
        has_body = getattr(response, "data", True)
        if not shows_rows or not has_body or self.state.has_guarded_output:
            return False
        return not self._allows_all_fields(VIEW)

    def _allows_all_fields(self, action: str) -> bool:
        """Does the action hold for every field of the rows that the view has read?"""
        if view_fields(self.view) is not ANY_FIELD:
            return True  # they were checked for all fields in the first place
        context = self._accessor_context()
        for obj in self.state.checked_objects:
            if obj not in self.state.waived_objects and not evaluate(context, action, obj).allowed:
                return False
        if action == VIEW and self.state.narrowed_queryset is not None:
            return may_read_on_list(context, self.state.narrowed_queryset, ())
        return True
