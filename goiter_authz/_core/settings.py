"""The ``GOITER_AUTHZ`` setting: its defaults, and the check of each value's type."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, overload

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

from goiter_authz._core.action_names import check_declarations

DEFAULTS: dict[str, object] = {
    "OWNERSHIP": True,
    "MODEL_PERMISSIONS": False,
    "ADD_STRANGERS": True,
    "MAX_DEPTH": 10,
    "ACTIONS": [],
    "STRICT_ACTIONS": False,
    "NAMESPACE": "",
    "RULE_STORES": [{"BACKEND": "goiter_authz.stores.DatabaseStore"}],
    "SCOPE_RESOLVERS": ["goiter_authz.resolvers.from_url", "goiter_authz.resolvers.only_tenant"],
    "SCOPE_URL_KWARGS": {},
    "OPERATORS": {},
}

# These are empty by default, and None is another way to say so.
_MAY_BE_NONE = frozenset({"NAMESPACE", "SCOPE_URL_KWARGS", "OPERATORS"})


@overload
def get_setting(name: Literal["OWNERSHIP", "MODEL_PERMISSIONS", "ADD_STRANGERS"]) -> bool: ...
@overload
def get_setting(name: Literal["MAX_DEPTH"]) -> int: ...
@overload
def get_setting(name: Literal["ACTIONS"]) -> Sequence[str]: ...
@overload
def get_setting(name: Literal["STRICT_ACTIONS"]) -> bool: ...
@overload
def get_setting(name: Literal["NAMESPACE"]) -> str: ...
@overload
def get_setting(name: Literal["RULE_STORES"]) -> Sequence[object]: ...
@overload
def get_setting(name: Literal["SCOPE_RESOLVERS"]) -> Sequence[str | Callable[..., Any]]: ...
@overload
def get_setting(name: Literal["SCOPE_URL_KWARGS"]) -> dict[str, str]: ...
@overload
def get_setting(name: Literal["OPERATORS"]) -> dict[str, object]: ...
@overload
def get_setting(name: str) -> object: ...


def get_setting(name: str) -> object:
    """Return one value of ``GOITER_AUTHZ``, or raise ``ImproperlyConfigured`` if it is invalid.

    Except in ``ACTIONS``, what is inside a list or a dict is left for the caller to check.
    """
    default = DEFAULTS[name]
    value = getattr(settings, "GOITER_AUTHZ", {}).get(name, default)
    if value is None and name in _MAY_BE_NONE:
        return default

    # The type must be exact: the string "False" from an environment variable is true, and would
    # switch access on. A tuple does as well as a list.
    given_type = list if isinstance(value, tuple) else type(value)
    if given_type is not type(default):
        raise _wrong_type_error(name, value)
    if name == "MAX_DEPTH" and value < 1:
        raise ImproperlyConfigured(f"GOITER_AUTHZ['MAX_DEPTH'] must be at least 1, not {value}.")
    if name == "ACTIONS":
        check_declarations(value, "GOITER_AUTHZ['ACTIONS']")
    return value


def _wrong_type_error(name: str, value: object) -> ImproperlyConfigured:
    expected = type(DEFAULTS[name]).__name__
    # OPERATORS holds secret keys, which must stay out of error messages.
    given = type(value).__name__ if name == "OPERATORS" else repr(value)
    return ImproperlyConfigured(f"GOITER_AUTHZ[{name!r}] must be of type {expected}, not {given}.")
