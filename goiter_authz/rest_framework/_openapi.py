"""Tells drf-spectacular of our authentication, where it is installed."""

from typing import Any

from drf_spectacular.extensions import OpenApiAuthenticationExtension


class OperatorScheme(OpenApiAuthenticationExtension):  # type: ignore[no-untyped-call]
    target_class = "goiter_authz.rest_framework.OperatorAuthentication"
    name = "operatorAuth"

    def get_security_definition(self, auto_schema: Any) -> dict[str, str]:
        form = 'Token token="...", operator-token="..."'
        return {"type": "apiKey", "in": "header", "name": "Authorization", "description": form}
