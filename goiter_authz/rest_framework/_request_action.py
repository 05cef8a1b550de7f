"""What a request to a view asks for, in the engine's words."""

from typing import Any, NamedTuple

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model

from goiter_authz._core.actions import ADD, CHANGE, DELETE, VIEW
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.registry import is_registered
from goiter_authz.rest_framework._composed_permissions import is_waived

# DRF's own handlers: the action that each needs, and whether it is about one object.
HANDLERS = {
    "list": (VIEW, False),
    "create": (ADD, False),
    "retrieve": (VIEW, True),
    "update": (CHANGE, True),
    "partial_update": (CHANGE, True),
    "destroy": (DELETE, True),
}
METHODS = {"get": VIEW, "head": VIEW, "post": ADD, "put": CHANGE, "patch": CHANGE, "delete": DELETE}


class Asked(NamedTuple):
    action: str
    on_object: bool
    custom: bool = False


def asked(view: Any, method: str) -> Asked | None:
    """None where the view has no handler of ours to run, as for OPTIONS."""
    method = method.lower()
    names = getattr(view, "authz_actions", {})
    # Not view.action, which stays as it was while DRF tries out other methods.
    if handler := getattr(view, "action_map", {}).get(method):
        if handler in HANDLERS:
            action, on_object = HANDLERS[handler]
            return Asked(names.get(handler, action), on_object)
        on_object = _names_an_object(view) if view.detail is None else view.detail
        return Asked(names.get(handler, handler), on_object, custom=True)
    if method == "options" or not hasattr(view, method):
        return None
    action = METHODS.get(method, method)
    on_object = _names_an_object(view) and not hasattr(
        view, {VIEW: "list", ADD: "create"}.get(action, "")
    )
    if on_object and action == ADD:
        action = CHANGE
    return Asked(names.get("get" if method == "head" else method, action), on_object)


def _names_an_object(view: Any) -> bool:
    if not hasattr(view, "get_object"):
        return False
    has_lookup = (view.lookup_url_kwarg or view.lookup_field) in view.kwargs
    return has_lookup or any(hasattr(view, name) for name in ("retrieve", "update", "destroy"))


def model_of(view: Any) -> type[Model]:
    queryset = getattr(view, "queryset", None)
    declared = model_behind(getattr(view, "serializer_class", None))
    if queryset is None and declared and is_registered(declared):
        return declared  # get_queryset() may need what the view has yet to set up
    if hasattr(view, "get_queryset"):
        try:
            queryset = type(view).get_queryset(view) if queryset is None else queryset
        except AssertionError:  # DRF's way to say that there is none
            queryset = None
    model: type[Model] | None = getattr(queryset, "model", None)
    if model is None or not is_registered(model):
        raise ImproperlyConfigured(
            f"{type(view).__name__} needs a queryset of a registered model to be guarded. Set "
            "queryset or get_queryset(), and register the model in its app's access.py."
        )
    return model


def fields_for(serializer: Any) -> FieldNames:
    """Only a serializer that hides fields may be given a row of which some are hidden."""
    own = [getattr(each, "child", each) for each in (serializer, serializer.root)]
    hides = any(map(_hides_fields, (*own, serializer.parent, serializer.context.get("view"))))
    return ANY_FIELD if hides else ()


def view_fields(view: Any) -> FieldNames:
    try:
        hides = _hides_fields(view) or _hides_fields(view.get_serializer_class())
    except (AssertionError, AttributeError):
        hides = False
    return ANY_FIELD if hides else ()


def action_fields(view: Any, question: Asked) -> FieldNames:
    """A custom action that stands for add or change could set any field."""
    return () if question.custom and question.action != VIEW else view_fields(view)


def _hides_fields(thing: object) -> bool:
    return getattr(thing, "_hides_fields", False)


def model_behind(serializer: Any) -> type[Model] | None:
    return getattr(getattr(serializer, "Meta", None), "model", None)


def request_behind(serializer: Any) -> Any:
    """None if a permission class beside ours admits the request."""
    if (request := serializer.context.get("request")) is None:
        raise ImproperlyConfigured(
            f"{type(serializer).__name__} cannot tell who is asking. Pass "
            "context={'request': request}."
        )
    view = serializer.context.get("view")
    return None if hasattr(view, "get_permissions") and is_waived(request, view) else request


def is_let_through(serializer: Any, row: object) -> bool:
    """Did a class joined to ours by ``|`` admit this very object?"""
    watch = getattr(serializer.context.get("view"), "_authz_watch", None)
    return bool(watch) and any(row is each for each in watch.waived)  # type: ignore[union-attr]
