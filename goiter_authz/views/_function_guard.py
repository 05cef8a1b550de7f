"""The guard behind ``permission_required``."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, cast

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.contrib.auth.views import redirect_to_login
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model
from django.http import Http404, HttpRequest, HttpResponse

from goiter_authz._core.constants import FieldNames
from goiter_authz._core.exceptions import AccessDenied
from goiter_authz._guards.object_access import require_action
from goiter_authz._tenancy.current_scope import scope_of_request
from goiter_authz._tenancy.request import accessor_of
from goiter_authz._tenancy.url_lookups import not_found_as_404, row_or_404


@dataclass(frozen=True)
class FunctionViewGuard:
    """Checks one action before a function view runs. Its fields are the decorator's arguments."""

    action: str
    target: type[Model] | Callable[..., Model | type[Model] | None] | None
    url_kwarg: str
    lookup_field: str
    fields: FieldNames
    login_url: str | None

    def decorate(self, view: Callable[..., Any]) -> Callable[..., object]:
        async def async_view(request: HttpRequest, *args: Any, **kwargs: Any) -> object:
            login_redirect = await sync_to_async(self._check)(request, args, kwargs)
            if login_redirect is not None:
                return login_redirect
            return await view(request, *args, **kwargs)

        def sync_view(request: HttpRequest, *args: Any, **kwargs: Any) -> object:
            login_redirect = self._check(request, args, kwargs)
            if login_redirect is not None:
                return login_redirect
            return view(request, *args, **kwargs)

        guarded_view = wraps(view)(async_view if iscoroutinefunction(view) else sync_view)
        # Django's own decorators set this too, for LoginRequiredMiddleware.
        guarded_view.login_url = self.login_url  # type: ignore[attr-defined]
        return guarded_view

    def _check(
        self, request: HttpRequest, args: tuple[object, ...], kwargs: dict[str, object]
    ) -> HttpResponse | None:
        """Return None if the view may run. To refuse, raise, or send a stranger to sign in."""
        accessor = accessor_of(request)
        try:
            scope_of_request(request, named=True)  # raises Http404 unless it may be entered
            target = self._find_target(request, args, kwargs)
            require_action(request, self.action, target, self.fields)
        except (Http404, AccessDenied):
            if accessor.is_authenticated:
                raise
            return redirect_to_login(request.get_full_path(), self.login_url)
        return None

    def _find_target(
        self, request: HttpRequest, args: tuple[object, ...], kwargs: dict[str, object]
    ) -> Model | type[Model] | None:
        if self.target is None:
            return None
        if isinstance(self.target, type):
            return self._row_named_by_url(cast("type[Model]", self.target), kwargs)
        with not_found_as_404(kwargs.values()):
            target = self.target(request, *args, **kwargs)
        if target is None:
            raise Http404  # it must not pass for a check with no target
        return target

    def _row_named_by_url(self, model: type[Model], kwargs: dict[str, object]) -> Model:
        if self.url_kwarg not in kwargs:
            raise ImproperlyConfigured(
                f"The URL has no argument {self.url_kwarg!r}. Set url_kwarg=."
            )
        return row_or_404(model._default_manager.all(), self.lookup_field, kwargs[self.url_kwarg])
