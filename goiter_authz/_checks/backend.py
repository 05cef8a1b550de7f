"""Checks that ``AuthzModelBackend`` or ``AuthzBackend`` is the first authentication backend."""

from typing import Any

from django.conf import settings
from django.core.checks import CheckMessage, Error
from django.utils.module_loading import import_string

from goiter_authz.backends import AuthzBackend

_HINT = (
    "Put 'goiter_authz.backends.AuthzModelBackend' first in AUTHENTICATION_BACKENDS, in place of "
    "Django's ModelBackend. If another backend signs users in, put "
    "'goiter_authz.backends.AuthzBackend' before it."
)


def check_backend(**kwargs: Any) -> list[CheckMessage]:
    """Django stops at the first backend that says yes, so ours can only veto those after it."""
    paths = list(settings.AUTHENTICATION_BACKENDS)
    authz_paths = [path for path in paths if _is_authz_backend(path)]
    if not authz_paths:
        message = "AuthzModelBackend or AuthzBackend is missing, so has_perm() ignores every rule."
        return [Error(message, hint=_HINT, id="goiter_authz.E001")]
    if paths[0] not in authz_paths:
        message = f"{authz_paths[0]} is not first, so a deny can be bypassed."
        return [Error(message, hint=_HINT, id="goiter_authz.E002")]
    return []


def _is_authz_backend(path: str) -> bool:
    try:
        return issubclass(import_string(path), AuthzBackend)
    except (ImportError, TypeError):  # it does not exist, or is not a class
        return False
