"""The request that is being handled, and who is making it."""

from django.contrib.auth.models import AnonymousUser
from django.http import HttpRequest

from goiter_authz._core.constants import Accessor
from goiter_authz._core.current_request import current_request

__all__ = ["accessor_of", "current_request"]


def accessor_of(request: HttpRequest | None) -> Accessor:
    """The user or operator of a Django or DRF request. With neither, the accessor is anonymous."""
    accessor: Accessor | None = getattr(request, "user", None)
    if accessor is None:
        return AnonymousUser()
    return accessor
