"""TODO."""

from typing import Any

from django.contrib.auth.models import AnonymousUser

from goiter_authz._core.block_value import BlockValue

current_request = BlockValue[Any]("request")


def accessor_of(request: Any) -> Any:
    user = getattr(request, "user", None)
    return AnonymousUser() if user is None else user
