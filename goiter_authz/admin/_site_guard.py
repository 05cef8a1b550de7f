"""Guards the parts of an admin site that name rows outside the pages of a ``ModelAdmin``."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any

from django.apps import apps
from django.contrib.admin import AdminSite
from django.contrib.contenttypes.models import ContentType
from django.db.models import Model, Q
from django.http import Http404, HttpRequest
from django.urls import URLPattern
from django.utils.functional import SimpleLazyObject

from goiter_authz import authz
from goiter_authz._core.actions import VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.model_config import key_or_none, require_model_config
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.field_access import may_read_on_row
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz._tenancy.url_lookups import not_found_as_404, row_or_404
from goiter_authz.admin._url_guard import Route, show_whole_rows_only
from goiter_authz.models._references import unfiltered

_MAX_CHECKED_ENTRIES = 100  # the index page shows ten


class _GuardedSite:
    """Attached to a site once it is guarded."""


def guard_site(site: AdminSite) -> None:
    """Guard "Recent actions", "View on site" and autocomplete, unless they are guarded already."""
    if isinstance(site, AdminSite) and attached(site, _GuardedSite) is None:
        attach(site, _GuardedSite())
        wrap_method(site, "get_log_entries", _get_log_entries)
        wrap_method(site, "autocomplete_view", _autocomplete_view)
        wrap_method(site, "get_urls", lambda original: _guard_urls(site, original()))


def _autocomplete_view(original: Callable[..., object], request: HttpRequest) -> object:
    show_whole_rows_only(request)  # as the choices of any other widget do
    return original(request)


def _get_log_entries(original: Callable[..., AnyQuerySet], request: HttpRequest) -> object:
    entries = original(request)
    # Lazily, because every page asks for them and only the index shows them.
    return SimpleLazyObject(lambda: _viewable_entries(request, entries))


def _viewable_entries(request: HttpRequest, entries: AnyQuerySet) -> AnyQuerySet:
    """Keep the entries on rows that may be viewed, and the user's own deletions."""
    if AccessorContext(request.user).forced_decision:
        return entries
    models = [model for model in apps.get_models() if is_registered(model)]
    content_types = ContentType.objects.get_for_models(*models, for_concrete_models=False)
    is_guarded = Q(content_type__in=content_types.values())
    latest = entries.filter(is_guarded).order_by("-action_time")
    latest_own = latest.filter(user=request.user.pk)

    shown_ids = []
    entries_by_model: dict[type[Model], list[Any]] = defaultdict(list)
    for entry in {*latest[:_MAX_CHECKED_ENTRIES], *latest_own[:_MAX_CHECKED_ENTRIES]}:
        if not entry.is_deletion():
            entries_by_model[entry.content_type.model_class()].append(entry)
        elif entry.user_id == request.user.pk:
            shown_ids.append(entry.pk)

    for model, model_entries in entries_by_model.items():
        config = require_model_config(model)
        keys = {entry.pk: key_or_none(config, entry.object_id) for entry in model_entries}
        rows = list(
            unfiltered(model).filter(pk__in=[key for key in keys.values() if key is not None])
        )
        authz.prefetch(request.user, rows)
        viewable_keys = {
            key_or_none(config, row.pk)
            for row in rows
            if authz.can(request.user, VIEW, row, fields=ANY_FIELD)
        }
        shown_ids += [entry_id for entry_id, key in keys.items() if key in viewable_keys]
    return entries.filter(~is_guarded | Q(pk__in=shown_ids))


def _guard_urls(site: AdminSite, routes: Iterable[Route]) -> list[Route]:
    guarded_routes = []
    for route in routes:
        if isinstance(route, URLPattern) and route.name == "view_on_site":
            guarded_routes.append(_guard_view_on_site(site, route))
        else:
            guarded_routes.append(route)
    return guarded_routes


def _guard_view_on_site(site: AdminSite, route: URLPattern) -> Route:
    """It redirects to ``get_absolute_url()``, which can be made of any field."""
    view = route.callback

    @wraps(view)
    def guarded_view(request: HttpRequest, content_type_id: str, object_id: str) -> object:
        if site.has_permission(request):
            with not_found_as_404([content_type_id]):
                model = ContentType.objects.get(pk=content_type_id).model_class()
            if model is not None and is_registered(model):
                row = row_or_404(unfiltered(model), "pk", object_id)
                context = AccessorContext(request.user)
                if not may_read_on_row(context, row, ["get_absolute_url"], calls_methods=True):
                    raise Http404
        return view(request, content_type_id=content_type_id, object_id=object_id)

    guarded_route = copy.copy(route)
    guarded_route.callback = guarded_view
    return guarded_route
