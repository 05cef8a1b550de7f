"""Guards every URL of a host's admin, whoever added it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum, auto
from functools import partial, wraps
from typing import Any, TypeAlias

from asgiref.sync import async_to_sync, iscoroutinefunction
from django.contrib.admin.exceptions import DisallowedModelAdminToField
from django.contrib.admin.options import TO_FIELD_VAR
from django.contrib.admin.utils import unquote
from django.core.exceptions import ValidationError
from django.http import Http404, HttpRequest, HttpResponse
from django.urls import URLPattern, URLResolver

from goiter_authz._core.actions import VIEW
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.refusals import announce_refusal
from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.object_access import narrow_queryset
from goiter_authz._guards.type_aliases import AnyModelAdmin
from goiter_authz._tenancy.url_lookups import not_found_as_404
from goiter_authz.admin._page_writes import run_guarded, run_stock_page
from goiter_authz.models._references import unfiltered

Route: TypeAlias = URLPattern | URLResolver

# How a route begins when its first part is an argument, for path() and re_path().
_LEADING_ARGUMENT = ("<", "(", "^(")


class _WholeRowsOnly:
    """Attached to a request whose view cannot hide fields."""


def show_whole_rows_only(request: HttpRequest) -> None:
    attach(request, _WholeRowsOnly())


def shows_whole_rows_only(request: HttpRequest) -> bool:
    return attached(request, _WholeRowsOnly) is not None


class _Page(Enum):
    HIDES_FIELDS = auto()  # it finds its own rows, and shows what it may of them
    OBJECT_FORM = auto()  # the same, but an add-on may hand its object to another admin
    HISTORY = auto()
    UNKNOWN = auto()


_PAGES_BY_NAME = {
    "changelist": _Page.HIDES_FIELDS,
    "add": _Page.HIDES_FIELDS,
    "access": _Page.HIDES_FIELDS,
    "change": _Page.OBJECT_FORM,
    "delete": _Page.OBJECT_FORM,
    "history": _Page.HISTORY,
}


class UrlGuard:
    """Puts each view under the write guard, and checks the object that its URL names."""

    def __init__(self, model_admin: AnyModelAdmin) -> None:
        self.model_admin = model_admin

    def get_urls(self, original: Callable[[], Iterable[Route]]) -> list[Route]:
        return [self._guard_route(route, "") for route in original()]

    def _guard_route(self, route: Route, prefix: str) -> Route:
        path = prefix + str(route.pattern)
        if isinstance(route, URLResolver):
            routes = [self._guard_route(inner, path) for inner in route.url_patterns]
            return URLResolver(
                route.pattern, routes, route.default_kwargs, route.app_name, route.namespace
            )

        view: Callable[..., Any] = route.callback
        if iscoroutinefunction(view):
            view = async_to_sync(view)  # the guard's transaction belongs to one thread
        page = self._kind_of_page(route, path)

        @wraps(view)
        def guarded_view(request: HttpRequest, /, *args: str, **kwargs: object) -> object:
            if page is _Page.UNKNOWN:
                show_whole_rows_only(request)
            lookup = self._named_object(path, args, kwargs)
            if lookup is not None and not self._may_open(request, page, *lookup):
                answer = partial(self._answer_missing, page=page, key=lookup[1])
                return self.model_admin.admin_site.admin_view(answer)(request)
            call = partial(view, request, *args, **kwargs)
            if page is _Page.UNKNOWN:
                return run_guarded(request, self.model_admin.model, call)
            return run_stock_page(request, self.model_admin.model, call)

        guarded_route = copy.copy(route)
        guarded_route.callback = guarded_view
        return guarded_route

    def _kind_of_page(self, route: URLPattern, path: str) -> _Page:
        if route.name is None and path == "<path:object_id>/":
            redirect_options = getattr(route.callback, "view_initkwargs", {})
            if "pattern_name" in redirect_options:
                return _Page.HIDES_FIELDS  # Django's redirect to the change page
        options = self.model_admin.opts
        for name, page in _PAGES_BY_NAME.items():
            if route.name == f"{options.app_label}_{options.model_name}_{name}":
                return page
        return _Page.UNKNOWN

    def _named_object(
        self, path: str, args: Sequence[str], kwargs: Mapping[str, object]
    ) -> tuple[str, str] | None:
        """Return the field and the value by which a URL names an object, if it names one."""
        options = self.model_admin.opts
        model_name = str(options.model_name)
        key_names = ("objectid", "objid", "pk", "id", f"{model_name}id", f"{model_name}pk")
        for name, value in kwargs.items():
            if name.replace("_", "") in (*key_names, model_name):
                return "pk", str(value)
        for field in options.fields:
            if field.unique and field.name in kwargs:
                return field.name, str(kwargs[field.name])
        if args:
            return "pk", args[0]
        if kwargs and path.startswith(_LEADING_ARGUMENT):
            return "pk", str(next(iter(kwargs.values())))
        return None

    def _may_open(self, request: HttpRequest, page: _Page, field_name: str, value: str) -> bool:
        if page is _Page.HIDES_FIELDS or AccessorContext(request.user).forced_decision:
            return True
        if page is _Page.UNKNOWN:
            return self._is_wholly_viewable(request, field_name, value)

        to_field = None
        if page is _Page.OBJECT_FORM:
            to_field = request.POST.get(TO_FIELD_VAR, request.GET.get(TO_FIELD_VAR))
        if to_field and not self.model_admin.to_field_allowed(request, to_field):
            raise DisallowedModelAdminToField(f"The field {to_field} cannot be referenced.")
        if not self.model_admin.admin_site.has_permission(request):
            return False
        return self.model_admin.get_object(request, unquote(value), to_field) is not None

    def _is_wholly_viewable(self, request: HttpRequest, field_name: str, value: str) -> bool:
        """The view may or may not undo the admin's quoting, so check both readings of the value."""
        named_keys: set[object] = set()
        for reading in {value, unquote(value)}:
            try:
                with not_found_as_404([reading]):
                    rows = unfiltered(self.model_admin.model).filter(**{field_name: reading})
                    named_keys.update(rows.values_list("pk", flat=True))
            except (Http404, ValidationError):
                continue
        rows = unfiltered(self.model_admin.model).filter(pk__in=named_keys)
        return 0 < len(named_keys) == narrow_queryset(request, rows, {VIEW: ()}).count()

    def _answer_missing(self, request: HttpRequest, page: _Page, key: str) -> HttpResponse:
        """A hidden object gets the same answer as one that does not exist."""
        if page is _Page.UNKNOWN:
            announce_refusal(request.user, VIEW, self.model_admin.model)
            raise Http404
        model_admin: Any = self.model_admin  # the stubs lack this method
        response: HttpResponse = model_admin._get_obj_does_not_exist_redirect(
            request, model_admin.opts, key
        )
        return response
