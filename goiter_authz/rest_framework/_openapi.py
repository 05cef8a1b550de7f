"""Describes ``OperatorAuthentication`` to drf-spectacular.

Importing this module registers the extension. The app does so at start-up, if drf-spectacular is
installed.
"""

from drf_spectacular.extensions import OpenApiAuthenticationExtension


class OperatorScheme(OpenApiAuthenticationExtension):  # type: ignore[no-untyped-call]
    target_class = "goiter_authz.rest_framework.OperatorAuthentication"
    name = "operatorAuth"

    def get_security_definition(self, auto_schema: object) -> dict[str, str]:
        return {
            "type": "apiKey",
            "in": "header",
            "name": "Authorization",
            "description": 'Token token="...", operator-token="..."',
        }
