"""Remembers what checks read for the length of one request."""

from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction
from django.http import HttpRequest

from goiter_authz._engine import sources
from goiter_authz._engine.memory import cached

__all__ = ["AuthzMiddleware"]


class AuthzMiddleware:
    sync_capable = True
    async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        sources.open_files()
        self._get_response = get_response
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)

    def __call__(self, request: HttpRequest) -> Any:
        if self._is_async:
            return self._acall(request)
        with cached():
            return self._get_response(request)

    async def _acall(self, request: HttpRequest) -> Any:
        with cached():
            return await self._get_response(request)
