"""Warns of routed DRF views that serve a registered model without checking access.

DRF is optional, so it is imported only once one of its views has been found.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from django.conf import settings
from django.core.checks import CheckMessage, Warning
from django.db.models import Model
from django.urls import URLPattern, URLResolver, get_resolver

from goiter_authz._core.registry import is_registered

if TYPE_CHECKING:
    from rest_framework.views import APIView

_READ_METHODS = {"get", "head", "options"}


def check_views(**kwargs: Any) -> list[CheckMessage]:
    if not getattr(settings, "ROOT_URLCONF", None):
        return []

    # A viewset has several routes, but gets one warning.
    warnings_by_class: dict[type[APIView], CheckMessage] = {}
    for view, methods in _routed_api_views(get_resolver().url_patterns):
        model = _registered_model_of(view)
        if model is None or getattr(view, "authz_exempt", False) or _is_guarded(view, methods):
            continue
        view_class = type(view)
        warnings_by_class[view_class] = Warning(
            f"The view {view_class.__module__}.{view_class.__qualname__} serves "
            f"{model._meta.label} with no guard.",
            hint="Add AuthzViewSetMixin, or set authz_exempt = True if that is meant.",
            obj=view_class,
            id="goiter_authz.W003",
        )
    return list(warnings_by_class.values())


def _routed_api_views(
    patterns: Iterable[URLPattern | URLResolver],
) -> Iterator[tuple[APIView, Iterable[str] | None]]:
    """Yield an instance of each routed DRF view and, for a viewset, that route's HTTP methods."""
    for pattern in patterns:
        if hasattr(pattern, "url_patterns"):
            yield from _routed_api_views(pattern.url_patterns)
            continue
        # DRF's as_view() leaves cls, initkwargs and a viewset's actions on the function.
        callback: Any = pattern.callback
        view_class = getattr(callback, "cls", None)
        if hasattr(view_class, "get_permissions"):
            yield callback.cls(**callback.initkwargs), getattr(callback, "actions", None)


def _registered_model_of(view: APIView) -> type[Model] | None:
    """Return the model of the view's queryset or else of its serializer, if it is registered."""
    queryset = getattr(view, "queryset", None)
    serializer_class = getattr(view, "serializer_class", None)
    serializer_meta = getattr(serializer_class, "Meta", None)
    for source in (queryset, serializer_meta):
        model: type[Model] | None = getattr(source, "model", None)
        if model and is_registered(model):
            return model
    return None


def _is_guarded(view: APIView, route_methods: Iterable[str] | None) -> bool:
    # DRF reads its settings on import, and those may name our classes.
    from goiter_authz.rest_framework import AuthzFilter, AuthzViewSetMixin
    from goiter_authz.rest_framework._composed_permissions import can_be_skipped, holds_ours

    if isinstance(view, AuthzViewSetMixin):
        return True

    # AuthzPermission guards the view, unless a class joined to it by | can answer in its stead.
    for permission_class in view.permission_classes:
        permission = permission_class()
        if holds_ours(permission) and not can_be_skipped(permission):
            return True

    # AuthzFilter by itself is enough for a route that only reads.
    filter_backends = getattr(view, "filter_backends", ())
    if not any(issubclass(backend, AuthzFilter) for backend in filter_backends):
        return False
    methods = route_methods or [method.lower() for method in view.allowed_methods]
    return all(method in _READ_METHODS for method in methods)
