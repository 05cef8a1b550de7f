"""Finds routed DRF views that nothing guards."""

from collections.abc import Iterator
from typing import Any

from django.conf import settings
from django.core.checks import CheckMessage, Warning
from django.urls import get_resolver

from goiter_authz._core.registry import is_registered

_READS = {"get", "head", "options"}


def _callbacks(patterns: Any) -> Iterator[Any]:
    for each in patterns:
        yield from (
            _callbacks(each.url_patterns) if hasattr(each, "url_patterns") else [each.callback]
        )


def check_views(**kwargs: Any) -> list[CheckMessage]:
    found: dict[type, CheckMessage] = {}
    routed = get_resolver().url_patterns if getattr(settings, "ROOT_URLCONF", None) else ()
    for callback in _callbacks(routed):
        if not hasattr(getattr(callback, "cls", None), "get_permissions"):
            continue
        view = callback.cls(**callback.initkwargs)
        serializer = getattr(getattr(view, "serializer_class", None), "Meta", None)
        models = (
            getattr(each, "model", None) for each in (getattr(view, "queryset", None), serializer)
        )
        model = next((each for each in models if each and is_registered(each)), None)
        if model and not getattr(view, "authz_exempt", False) and not _has_guard(view, callback):
            found[callback.cls] = Warning(
                f"The view {callback.cls.__module__}.{callback.cls.__qualname__} serves "
                f"{model._meta.label} with no guard.",
                "Add AuthzViewSetMixin, or set authz_exempt = True if that is meant.",
                callback.cls,
                "goiter_authz.W003",
            )
    return list(found.values())


def _has_guard(view: Any, callback: Any) -> bool:
    # DRF reads its settings on import, and those may name our classes.
    from goiter_authz.rest_framework import AuthzFilter, AuthzViewSetMixin
    from goiter_authz.rest_framework._composed_permissions import can_be_skipped, holds_ours

    ours = [each for each in (cls() for cls in view.permission_classes) if holds_ours(each)]
    if isinstance(view, AuthzViewSetMixin) or not all(map(can_be_skipped, ours)):
        return True
    methods = getattr(callback, "actions", None) or map(str.lower, view.allowed_methods)
    filters = any(issubclass(each, AuthzFilter) for each in getattr(view, "filter_backends", ()))
    return filters and set(methods) <= _READS
