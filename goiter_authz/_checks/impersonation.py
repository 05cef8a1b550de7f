"""Checks that a project with django-hijack has the middleware that limits an impersonation."""

from typing import Any

from django.apps import apps
from django.conf import settings
from django.core.checks import CheckMessage, Warning
from django.utils.module_loading import import_string

from goiter_authz.middleware import AuthzMiddleware


def check_impersonation(**kwargs: Any) -> list[CheckMessage]:
    if not apps.is_installed("hijack"):
        return []
    if any(_is_authz_middleware(path) for path in settings.MIDDLEWARE):
        return []
    message = (
        "django-hijack is installed without AuthzMiddleware, so an impersonation is never checked "
        "again, and an impersonator can give their real account access."
    )
    hint = "Add 'goiter_authz.middleware.AuthzMiddleware' to MIDDLEWARE."
    return [Warning(message, hint=hint, id="goiter_authz.W014")]


def _is_authz_middleware(path: str) -> bool:
    try:
        return issubclass(import_string(path), AuthzMiddleware)
    except (ImportError, TypeError):  # it does not exist, or is not a class
        return False
