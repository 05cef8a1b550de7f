"""Middleware that gives each request its cache and its current scope, and signs in operators."""

from collections.abc import Callable
from typing import Any, TypeAlias

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.contrib.auth import logout
from django.contrib.auth.mixins import AccessMixin
from django.http import Http404, HttpRequest, HttpResponse
from django.utils.deprecation import MiddlewareMixin
from django.utils.translation import gettext as _

from goiter_authz._core.exceptions import AccessDenied
from goiter_authz._engine.rules.rule_stores import open_file_stores
from goiter_authz._engine.snapshot.request_cache import cached
from goiter_authz._tenancy.current_scope import scope_of_request
from goiter_authz._tenancy.request import accessor_of, current_request
from goiter_authz._writes.impersonation import has_lapsed, may_be_impersonating
from goiter_authz.operators import InvalidToken, Operator
from goiter_authz.operators._callers import configured_services, identify_caller

__all__ = ["AuthzMiddleware", "OperatorMiddleware"]

# A response under WSGI, and an awaitable of one under ASGI.
_MaybeAwaitableResponse: TypeAlias = Any
_GetResponse: TypeAlias = Callable[[HttpRequest], _MaybeAwaitableResponse]
_View: TypeAlias = Callable[..., object]


class AuthzMiddleware:
    """Opens the request cache, and makes the request the source of the current scope.

    It also answers 404 to a request that names a scope which its user may not enter, and ends an
    impersonation that is no longer allowed.
    """

    sync_capable = True
    async_capable = True

    def __init__(self, get_response: _GetResponse) -> None:
        open_file_stores()  # a broken rule file fails at start-up, not in the first request
        self._get_response = get_response
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)

    def __call__(self, request: HttpRequest) -> _MaybeAwaitableResponse:
        if self._is_async:
            return self._acall(request)
        with cached(), current_request.set_for_block(request):
            return self._get_response(request)

    async def _acall(self, request: HttpRequest) -> object:
        with cached(), current_request.set_for_block(request):
            return await self._get_response(request)

    def process_view(self, request: HttpRequest, view: _View, *arguments: object) -> None:
        """Raise Http404 if the request names a scope that its user may not enter."""
        _end_lapsed_impersonation(request)
        if _is_drf_view(view):
            return  # DRF authenticates inside the view, so the user is not known yet
        try:
            scope_of_request(request, named=True)
        except Http404:
            is_anonymous = not accessor_of(request).is_authenticated
            if is_anonymous and _leads_to_login(view):
                return  # give the visitor the chance to sign in
            raise


class OperatorMiddleware(MiddlewareMixin):
    """Makes ``request.user`` an ``Operator`` when another service calls a plain Django view.

    List it after ``AuthenticationMiddleware``. DRF views use ``OperatorAuthentication`` instead.
    """

    def __init__(self, get_response: _GetResponse) -> None:
        configured_services()  # an invalid setting fails at start-up, not in the first request
        super().__init__(get_response)

    def process_request(self, request: HttpRequest) -> HttpResponse | None:
        try:
            operator = identify_caller(request.META.get("HTTP_AUTHORIZATION", ""))
        except InvalidToken as error:
            return HttpResponse(
                str(error),
                content_type="text/plain",
                status=401,
                headers={"WWW-Authenticate": "Token"},
            )
        if operator is not None:
            _sign_in(request, operator)
        return None


def _end_lapsed_impersonation(request: HttpRequest) -> None:
    if may_be_impersonating(request) and has_lapsed(request):
        logout(request)
        raise AccessDenied(_("You may no longer impersonate this user, and have been signed out."))


def _sign_in(request: Any, operator: Operator) -> None:
    # ``request`` is untyped because Django's stubs allow only a user in these attributes.
    request.user = operator
    request.auser = sync_to_async(lambda: operator)
    # No browser sends this header by itself, so the request cannot be a cross-site forgery.
    request.csrf_processing_done = True


def _is_drf_view(view: _View) -> bool:
    """Recognise an APIView without importing DRF, which is optional."""
    view_class = getattr(view, "cls", None)
    return hasattr(view_class, "perform_authentication")


def _leads_to_login(view: _View) -> bool:
    """Is this the login page, or a view that sends anonymous visitors there?"""
    if getattr(view, "login_required", True) is False:
        return True  # marked with @login_not_required, as the login page is
    if hasattr(view, "login_url"):
        return True  # wrapped in @login_required or a decorator like it
    view_class = getattr(view, "view_class", object)
    return issubclass(view_class, AccessMixin)
