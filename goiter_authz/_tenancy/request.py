"""The request that is being handled, and who is making it."""

from django.contrib.auth.models import AnonymousUser
from django.http import HttpRequest

from goiter_authz._core.block_value import BlockValue
from goiter_authz._core.constants import Accessor

# AuthzMiddleware sets this for the length of each request.
current_request = BlockValue[HttpRequest]("request")


def accessor_of(request: HttpRequest | None) -> Accessor:
    """The user or operator of a Django or DRF request. With neither, the accessor is anonymous."""
    accessor: Accessor | None = getattr(request, "user", None)
    if accessor is None:
        return AnonymousUser()
    return accessor
