"""Authenticates calling services, and the operators that they vouch for."""

from typing import Any

from django.views.decorators.debug import sensitive_variables
from rest_framework.authentication import BaseAuthentication
from rest_framework.exceptions import AuthenticationFailed

from goiter_authz.operators import InvalidToken, Operator
from goiter_authz.operators._callers import identify_caller


class OperatorAuthentication(BaseAuthentication):
    """Makes ``request.user`` an ``Operator``. List it first, so that a refusal is a 401."""

    @sensitive_variables()
    def authenticate(self, request: Any) -> tuple[Operator, None] | None:
        header = request.META.get("HTTP_AUTHORIZATION", "")
        try:
            found = identify_caller(
                header.decode("latin-1") if isinstance(header, bytes) else header
            )
        except InvalidToken as error:
            raise AuthenticationFailed(str(error)) from None
        return (found, None) if found else None

    def authenticate_header(self, request: Any) -> str:
        return "Token"
