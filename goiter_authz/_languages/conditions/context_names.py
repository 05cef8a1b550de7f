"""The names that may follow ``context::``, and the kind of value that each has."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address
from typing import Any, Literal, NamedTuple, TypeAlias

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.utils import timezone

from goiter_authz._core.registry import notify_registry_changed
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.conditions.addresses import ADDRESS
from goiter_authz._languages.conditions.value_types import (
    BOOL,
    MOMENT,
    NUMBER,
    TEXT,
    TIME_OF_DAY,
    ConditionError,
    ValueType,
)
from goiter_authz._languages.written_values import brief

# The request is Any, so that a provider can read whatever the host's middleware has put on it.
Provider: TypeAlias = Callable[[Any], object]

NOW = "now"
LOCAL_TIME = "time_of_day"
WEEKDAY = "weekday"
CLOCK_TYPES = {NOW: MOMENT, LOCAL_TIME: TIME_OF_DAY, WEEKDAY: NUMBER}

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


class _Kind(NamedTuple):
    value_type: ValueType
    # Stricter than for a rule's literals: the text "false" from a header is no bool.
    python_classes: tuple[type, ...]
    description: str


_KINDS = {
    "bool": _Kind(BOOL, (bool,), "True or False"),
    "number": _Kind(
        NUMBER, (int, float, Decimal), "a 64-bit integer, or a number of up to 15 digits"
    ),
    "text": _Kind(TEXT, (str,), "text"),
    "time": _Kind(MOMENT, (datetime,), "a datetime, with a time zone if USE_TZ is on"),
    "address": _Kind(ADDRESS, (str, IPv4Address, IPv6Address), "one IP address"),
}


@dataclass(frozen=True)
class ContextName:
    """The arguments of one ``register_context()`` call."""

    name: str
    kind: str
    from_request: Provider | None

    def checked(self, value: object, source: str) -> object:
        """The value as conditions compare it. Raises ValueError if it is of the wrong kind."""
        if value is None:
            return None
        kind = _KINDS[self.kind]
        try:
            if isinstance(value, kind.python_classes) and not _lacks_time_zone(value):
                converted = kind.value_type.convert(value)
                if not isinstance(converted, Decimal) or _fits_every_database(converted):
                    return converted
        except ConditionError:
            pass
        raise ValueError(
            f"context::{self.name} must be {kind.description}, but {source} gave {brief(value)}. "
            "If there is no value, give None."
        )


def _lacks_time_zone(value: object) -> bool:
    return isinstance(value, datetime) and settings.USE_TZ and timezone.is_naive(value)


def _fits_every_database(number: Decimal) -> bool:
    """A database would round any other number, and a list could then differ from a check."""
    if number == number.to_integral_value():
        return abs(number) < 2**63
    return number.adjusted() > -14 and Decimal(repr(float(number))) == number


context_names: dict[str, ContextName] = {}


def register_context(
    name: str,
    kind: Literal["bool", "number", "text", "time", "address"],
    *,
    from_request: Provider | None = None,
) -> None:
    """Declare a fact about the request, which conditions can then read as ``context::<name>``.

    ``from_request`` takes Django's request and returns the value, or None if there is none. It is
    called only when a rule needs the value. Without it, only ``use_context()`` gives one.
    """
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise ImproperlyConfigured(
            f"A context name is a word of letters, digits and underscores, not {brief(name)}."
        )
    if name in CLOCK_TYPES:
        raise ImproperlyConfigured(f"context::{name} is built in. Choose another name.")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ImproperlyConfigured(
            f"The kind of context::{name} is one of {', '.join(_KINDS)}, not {brief(kind)}."
        )
    is_plain_function = callable(from_request) and not inspect.iscoroutinefunction(from_request)
    if from_request is not None and not is_plain_function:
        raise ImproperlyConfigured(
            f"from_request of context::{name} must be a function that takes the request, and is "
            "not async."
        )

    declaration = ContextName(name, kind, from_request)
    if context_names.setdefault(name, declaration) != declaration:
        raise ImproperlyConfigured(f"context::{name} is already registered with other arguments.")
    notify_registry_changed()


def type_of_context(name: str) -> ValueType:
    """Raises ``ConditionError`` for a name that is neither built in nor declared."""
    if name in CLOCK_TYPES:
        return CLOCK_TYPES[name]
    if name not in context_names:
        raise ConditionError(describe_undeclared(name))
    return _KINDS[context_names[name].kind].value_type


def describe_undeclared(name: str) -> str:
    hint = did_you_mean(name, [*CLOCK_TYPES, *context_names])
    return f"context::{name:.80} is not declared with authz.register_context().{hint}"
