"""Guards for Django REST framework."""

from goiter_authz.rest_framework._filters import AuthzFilter
from goiter_authz.rest_framework._permissions import AuthzPermission

__all__ = ["AuthzFilter", "AuthzPermission"]
