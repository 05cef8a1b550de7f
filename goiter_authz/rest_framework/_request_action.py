"""Translates a request to a DRF view into an action, a model and fields."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model
from django.http import HttpRequest

from goiter_authz._core.action_names import ACTION_SYNONYMS
from goiter_authz._core.actions import ADD, CHANGE, DELETE, VIEW
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.registry import is_registered
from goiter_authz._guards.standard_actions import plain_actions
from goiter_authz.rest_framework._base_classes import HidesFields
from goiter_authz.rest_framework._serializer_introspection import serializer_model

if TYPE_CHECKING:  # DRF imports our classes while it defines APIView, if its settings name them
    from rest_framework.views import APIView


class RequestAction(NamedTuple):
    """What a request asks to do."""

    action: str
    is_on_object: bool
    is_custom: bool = False  # a viewset's own @action

    @property
    def stands_in_for_writes(self) -> bool:
        """A custom action may write where it is allowed, unless it means view, add or change."""
        return self.is_custom and self.action not in (VIEW, ADD, CHANGE)


_STANDARD_ACTIONS = (VIEW, ADD, CHANGE, DELETE)
_STANDARD_HANDLERS = {
    "list": RequestAction(VIEW, is_on_object=False),
    "create": RequestAction(ADD, is_on_object=False),
    "retrieve": RequestAction(VIEW, is_on_object=True),
    "update": RequestAction(CHANGE, is_on_object=True),
    "partial_update": RequestAction(CHANGE, is_on_object=True),
    "destroy": RequestAction(DELETE, is_on_object=True),
}
_ACTIONS_BY_METHOD = {
    "get": VIEW,
    "head": VIEW,
    "post": ADD,
    "put": CHANGE,
    "patch": CHANGE,
    "delete": DELETE,
}


def request_action(view: APIView, request: HttpRequest) -> RequestAction | None:
    """Return what the request asks, or None if the view has no handler to guard, as for OPTIONS."""
    method = str(request.method).lower()
    # Not view.action, which stays as it was while DRF tries out other methods.
    handler_name = getattr(view, "action_map", {}).get(method)
    if handler_name:
        requested = _viewset_action(view, handler_name)
    elif method == "options" or not hasattr(view, method):
        return None
    else:
        requested = _http_method_action(view, method)
    return requested._replace(action=_standard_spelling(view, requested.action))


def _standard_spelling(view: APIView, action: str) -> str:
    """The guards must treat "update" and "billing.change_invoice" just as they treat "change"."""
    verb = action.rpartition(".")[2].partition("_")[0]
    if action in _STANDARD_ACTIONS or ACTION_SYNONYMS.get(verb, verb) not in _STANDARD_ACTIONS:
        return action  # without asking for the model, which may run the view's code
    try:
        (plain_action,) = plain_actions(view_model(view), [action])
    except TypeError:
        return action  # AuthzPermission meets the same error, and ends the request
    return plain_action if plain_action in _STANDARD_ACTIONS else action


def _viewset_action(view: APIView, handler_name: str) -> RequestAction:
    overrides = getattr(view, "authz_actions", {})
    standard = _STANDARD_HANDLERS.get(handler_name)
    if standard is not None:
        return RequestAction(overrides.get(handler_name, standard.action), standard.is_on_object)
    is_on_object = getattr(view, "detail", None)
    if is_on_object is None:  # routed by hand, with no router to say
        is_on_object = _serves_one_object(view)
    return RequestAction(overrides.get(handler_name, handler_name), is_on_object, is_custom=True)


def _http_method_action(view: APIView, method: str) -> RequestAction:
    action = _ACTIONS_BY_METHOD.get(method, method)
    is_list = action == VIEW and hasattr(view, "list")
    is_create = action == ADD and hasattr(view, "create")
    is_on_object = _serves_one_object(view) and not is_list and not is_create
    if is_on_object and action == ADD:
        action = CHANGE  # a POST to an existing object
    overrides = getattr(view, "authz_actions", {})
    override_name = "get" if method == "head" else method
    return RequestAction(overrides.get(override_name, action), is_on_object)


def _serves_one_object(view: APIView) -> bool:
    if not hasattr(view, "get_object"):
        return False
    url_kwarg = view.lookup_url_kwarg or view.lookup_field  # type: ignore[attr-defined]
    if url_kwarg in view.kwargs:
        return True
    return any(hasattr(view, name) for name in ("retrieve", "update", "destroy"))


def view_model(view: APIView) -> type[Model]:
    """Return the registered model that a view serves, or raise ``ImproperlyConfigured``."""
    queryset = getattr(view, "queryset", None)
    if queryset is None:
        # The serializer first, since get_queryset() may need what the view has yet to set up.
        declared_model = serializer_model(getattr(view, "serializer_class", None))
        if declared_model is not None and is_registered(declared_model):
            return declared_model
        queryset = _unguarded_queryset(view)
    model: type[Model] | None = getattr(queryset, "model", None)
    if model is None or not is_registered(model):
        raise ImproperlyConfigured(
            f"{type(view).__name__} needs a queryset of a registered model to be guarded. Set "
            "queryset or get_queryset(), and register the model in its app's access.py."
        )
    return model


def _unguarded_queryset(view: APIView) -> object:
    # The class's method, because the instance's is wrapped.
    get_queryset = getattr(type(view), "get_queryset", None)
    if get_queryset is None:
        return None
    try:
        return get_queryset(view)
    except AssertionError:  # DRF's way to say that there is none
        return None


def view_fields(view: APIView) -> FieldNames:
    """Return the fields of a row that must be viewable: all, unless something hides the others."""
    if isinstance(view, HidesFields):
        return ANY_FIELD
    try:
        serializer_class = view.get_serializer_class()  # type: ignore[attr-defined]
    except (AssertionError, AttributeError):
        return ()
    if isinstance(serializer_class, type) and issubclass(serializer_class, HidesFields):
        return ANY_FIELD
    return ()


def action_fields(view: APIView, requested: RequestAction) -> FieldNames:
    """Return the fields of a row on which the requested action must be allowed."""
    if requested.is_custom and requested.action != VIEW:
        return ()  # a custom action that stands for add or change could set any field
    return view_fields(view)
