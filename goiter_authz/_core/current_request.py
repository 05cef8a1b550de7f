"""The request that is being handled."""

from django.http import HttpRequest

from goiter_authz._core.block_value import BlockValue

# AuthzMiddleware sets this for the length of each request.
current_request = BlockValue[HttpRequest]("request")
