"""Guards for Django REST framework."""

from goiter_authz.rest_framework._authentication import OperatorAuthentication
from goiter_authz.rest_framework._filters import AuthzFilter
from goiter_authz.rest_framework._permissions import AuthzPermission, AuthzViewSetMixin
from goiter_authz.rest_framework._serializers import AllowedActionsField, AuthzSerializerMixin

__all__ = [
    "AllowedActionsField",
    "AuthzFilter",
    "AuthzPermission",
    "AuthzSerializerMixin",
    "AuthzViewSetMixin",
    "OperatorAuthentication",
]
