"""Checks of the ``GOITER_AUTHZ`` setting."""

from typing import Any

from django.conf import settings
from django.core.checks import CheckMessage, Error
from django.core.exceptions import ImproperlyConfigured

from goiter_authz._core.settings import DEFAULTS, get_setting
from goiter_authz._core.wording import did_you_mean
from goiter_authz._tenancy.current_scope import scope_resolvers
from goiter_authz._tenancy.url_lookups import scope_arguments
from goiter_authz.operators._callers import configured_services


def check_settings(**kwargs: Any) -> list[CheckMessage]:
    """Report unknown keys and values of the wrong type."""
    configured = getattr(settings, "GOITER_AUTHZ", {})
    if not isinstance(configured, dict):
        hint = "Remove it to use the defaults."
        return [Error("GOITER_AUTHZ must be a dict.", hint=hint, id="goiter_authz.E007")]

    errors: list[CheckMessage] = []
    for name in configured:
        if name not in DEFAULTS:
            message = f"GOITER_AUTHZ has the unknown key {name!r}."
            hint = f"The settings are {', '.join(DEFAULTS)}.{did_you_mean(name, DEFAULTS)}"
            errors.append(Error(message, hint=hint, id="goiter_authz.E006"))
            continue
        try:
            get_setting(name)
        except ImproperlyConfigured as error:
            hint = f"The default is {DEFAULTS[name]!r}."
            errors.append(Error(str(error), hint=hint, id="goiter_authz.E007"))
    return errors


def check_scope_settings(**kwargs: Any) -> list[CheckMessage]:
    """Load ``SCOPE_URL_KWARGS`` and ``SCOPE_RESOLVERS`` before a request needs them."""
    if check_settings():
        return []  # those errors must be fixed first
    try:
        scope_arguments()
        for resolver in scope_resolvers():
            if not callable(resolver):
                raise ImproperlyConfigured(f"{resolver!r} in SCOPE_RESOLVERS is not callable.")
    except (ImportError, ImproperlyConfigured) as error:
        hint = "Mend SCOPE_RESOLVERS or SCOPE_URL_KWARGS."
        return [Error(str(error), hint=hint, id="goiter_authz.E012")]
    return []


def check_operators(**kwargs: Any) -> list[CheckMessage]:
    """Load ``OPERATORS`` before a request needs it."""
    if check_settings():
        return []  # those errors must be fixed first
    try:
        configured_services()
    except ImproperlyConfigured as error:
        hint = "See the manual's page on operators."
        return [Error(str(error), hint=hint, id="goiter_authz.E013")]
    return []
