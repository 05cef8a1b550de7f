"""Authenticates calling services, and the operators that they vouch for."""

from __future__ import annotations

from typing import TYPE_CHECKING

from django.views.decorators.debug import sensitive_variables
from rest_framework.authentication import BaseAuthentication
from rest_framework.exceptions import AuthenticationFailed

from goiter_authz.operators import InvalidToken, Operator
from goiter_authz.operators._callers import identify_caller

if TYPE_CHECKING:
    from rest_framework.request import Request


class OperatorAuthentication(BaseAuthentication):
    """Makes ``request.user`` an ``Operator`` when another service calls.

    List it first. DRF answers a refusal with a 401 only if the first class names a scheme.
    """

    @sensitive_variables()
    def authenticate(self, request: Request) -> tuple[Operator, None] | None:
        header = request.META.get("HTTP_AUTHORIZATION", "")
        if isinstance(header, bytes):
            header = header.decode("latin-1")
        try:
            operator = identify_caller(header)
        except InvalidToken as error:
            raise AuthenticationFailed(str(error)) from None
        if operator is None:
            return None  # leave the request to the next authentication class
        return operator, None

    def authenticate_header(self, request: Request) -> str:
        return "Token"
