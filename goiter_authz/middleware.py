"""What a request needs before its view: memory, a current scope, and maybe an operator."""

from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.contrib.auth.mixins import AccessMixin
from django.http import Http404, HttpRequest, HttpResponse
from django.utils.deprecation import MiddlewareMixin

from goiter_authz._engine.rules.rule_stores import open_file_stores
from goiter_authz._engine.snapshot.request_cache import cached
from goiter_authz._tenancy.current_scope import scope_of_request
from goiter_authz._tenancy.request import accessor_of, current_request
from goiter_authz.operators import InvalidToken
from goiter_authz.operators._callers import configured_services, identify_caller

__all__ = ["AuthzMiddleware", "OperatorMiddleware"]


class AuthzMiddleware:
    sync_capable = True
    async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        open_file_stores()
        self._get_response = get_response
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)

    def __call__(self, request: HttpRequest) -> Any:
        if self._is_async:
            return self._acall(request)
        with cached(), current_request.set_for_block(request):
            return self._get_response(request)

    async def _acall(self, request: HttpRequest) -> Any:
        with cached(), current_request.set_for_block(request):
            return await self._get_response(request)

    def process_view(self, request: HttpRequest, view: Any, *arguments: Any) -> None:
        """Answer 404 for a scope that the request names and its user may not enter."""
        if hasattr(getattr(view, "cls", None), "perform_authentication"):
            return  # DRF has yet to say who the user is
        try:
            scope_of_request(request, named=True)
        except Http404:
            if accessor_of(request).is_authenticated or not _leads_to_login(view):
                raise


class OperatorMiddleware(MiddlewareMixin):
    """``OperatorAuthentication`` for plain views. List it after ``AuthenticationMiddleware``."""

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        configured_services()
        super().__init__(get_response)

    def process_request(self, request: Any) -> HttpResponse | None:
        try:
            operator = identify_caller(request.META.get("HTTP_AUTHORIZATION", ""))
        except InvalidToken as error:
            headers = {"WWW-Authenticate": "Token"}
            return HttpResponse(str(error), "text/plain", status=401, headers=headers)
        if operator:
            request.user, request.auser = operator, sync_to_async(lambda: operator)
            request.csrf_processing_done = True  # no browser sends this header by itself
        return None


def _leads_to_login(view: Any) -> bool:
    """Is it the login page, or a view that sends strangers there?"""
    cls = getattr(view, "view_class", object)
    is_login = getattr(view, "login_required", True) is False
    return is_login or hasattr(view, "login_url") or issubclass(cls, AccessMixin)
