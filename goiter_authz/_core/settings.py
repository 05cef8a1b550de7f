"""The ``GOITER_AUTHZ`` setting."""

from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

DEFAULTS: dict[str, Any] = {
    "OWNERSHIP": True,
    "MODEL_PERMISSIONS": False,
    "MAX_DEPTH": 10,
    "NAMESPACE": "",
    "RULE_STORES": [{"BACKEND": "goiter_authz.stores.DatabaseStore"}],
    "SCOPE_RESOLVERS": ["goiter_authz.resolvers.from_url", "goiter_authz.resolvers.only_tenant"],
    "SCOPE_URL_KWARGS": {},
    "OPERATORS": {},
}


def get_setting(name: str) -> Any:
    default = DEFAULTS[name]
    value = getattr(settings, "GOITER_AUTHZ", {}).get(name, default)
    if value is None and not default and not isinstance(default, bool):
        return default
    # "False" from an environment variable is true, and would switch access on.
    if (list if isinstance(value, tuple) else type(value)) is not type(default):
        shown = type(value).__name__ if name == "OPERATORS" else repr(value)  # it holds keys
        raise ImproperlyConfigured(
            f"GOITER_AUTHZ[{name!r}] must be of type {type(default).__name__}, not {shown}."
        )
    if name == "MAX_DEPTH" and value < 1:
        raise ImproperlyConfigured(f"GOITER_AUTHZ['MAX_DEPTH'] must be at least 1, not {value}.")
    return value
