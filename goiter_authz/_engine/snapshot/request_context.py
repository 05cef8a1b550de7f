"""The values that conditions read as ``context::<name>``.

They come from ``use_context()``, or else from the request's providers. Rows and rules are the same
in every context. Whatever remembers an *answer* must keep it under ``context_key()``.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import NamedTuple

from django.http import HttpRequest
from django.utils import timezone

from goiter_authz._core.block_value import BlockValue
from goiter_authz._core.current_request import current_request
from goiter_authz._languages.conditions.context_names import (
    CLOCK_TYPES,
    LOCAL_TIME,
    context_names,
    describe_undeclared,
)

_REQUEST_ATTRIBUTE = "_goiter_authz_provided_values"

_given_values = BlockValue[Mapping[str, object]]("context")


def use_context(**values: object) -> AbstractContextManager[None]:
    """Give context values for a block. They add to those of the request, or override them.

    None makes a value missing. An undeclared name, or a value of the wrong kind, is a ValueError.
    """
    checked = {}
    for name, value in values.items():
        if name in CLOCK_TYPES:
            raise ValueError(f"context::{name} comes from the clock, and cannot be given.")
        if name not in context_names:
            raise ValueError(describe_undeclared(name))
        checked[name] = context_names[name].checked(value, "use_context()")
    return _adding_values(checked)


@contextmanager
def _adding_values(values: Mapping[str, object]) -> Iterator[None]:
    """The outer values are those around the ``with``, which may be far from ``use_context()``."""
    outer_values = _given_values.get() or {}
    with _given_values.set_for_block({**outer_values, **values}):
        yield


class AnyContext(NamedTuple):
    """Asks what holds in every context, as delegation must: no value can be evaluated."""

    since: datetime  # an allow on the clock must hold all the time from then on, and a deny never
    assumed_conditions: frozenset[str]  # as JSON; these hold all the same


_any_context = BlockValue[AnyContext]("any_context")


def in_any_context(question: AnyContext) -> AbstractContextManager[None]:
    return _any_context.set_for_block(question)


def asked_of_any_context() -> AnyContext | None:
    return _any_context.get()


@dataclass(eq=False)
class _ProvidedValues:
    """What the providers have returned for one request, while it had this user and token."""

    user: object
    auth: object
    values: dict[str, object] = field(default_factory=dict)


def _provided_values(request: HttpRequest) -> _ProvidedValues:
    # A login changes the user in the middle of a request, and so does DRF's authentication.
    user = getattr(request, "user", None)
    auth = getattr(request, "auth", None)
    provided: _ProvidedValues | None = vars(request).get(_REQUEST_ATTRIBUTE)
    if provided is None or provided.user is not user or provided.auth is not auth:
        provided = _ProvidedValues(user, auth)
        setattr(request, _REQUEST_ATTRIBUTE, provided)
    return provided


def present_value(name: str) -> object:
    """The value of a declared name, or None if it is missing. A provider's error is raised."""
    if _any_context.get() is not None:
        return None
    given = _given_values.get()
    if given is not None and name in given:
        return given[name]

    declaration = context_names[name]
    request = current_request.get()
    if request is None or declaration.from_request is None:
        return None
    values = _provided_values(request).values
    if name not in values:
        # The value is kept for the whole request, so a check that the provider asks sees no block.
        with _given_values.set_for_block({}):
            value = declaration.from_request(request)
        values[name] = declaration.checked(value, "its from_request")
    return values[name]


def context_key() -> Hashable:
    """Equal in two places only if the context is the same in both. It runs no provider."""
    return (context_values_key(), timezone.get_current_timezone_name())


def context_values_key() -> Hashable:
    """The same without the time zone, which a view may switch once its request is admitted."""
    request = current_request.get()
    provided = None
    if request is not None and context_names:
        provided = _provided_values(request)
    given = frozenset((_given_values.get() or {}).items())
    return (provided, given, _any_context.get())


class ContextReader:
    """Reads the context for one question, and notes what the answer depends on."""

    def __init__(self, now: datetime) -> None:
        self._now = now
        self._outer = _asking_reader.get()
        self.used: dict[str, object] = {}  # None for a value that was missing
        self.time_zone: tzinfo | None = None  # set once the local time has been read

    def read(self, name: str) -> object:
        """A value, or None if it is missing."""
        if name not in CLOCK_TYPES:
            value = present_value(name)
            self._note({name: value}, None)
            return value
        if _any_context.get() is not None:
            return None

        zone = timezone.get_current_timezone()
        local = self._now.astimezone(zone) if self._now.tzinfo else self._now
        value = local.time() if name == LOCAL_TIME else local.isoweekday()
        self._note({name: value}, zone)
        return value

    def depend_on(self, other: ContextReader) -> None:
        """Note that this question reuses an answer for which ``other`` did the reading."""
        self._note(other.used, other.time_zone)

    def including_inner_questions(self) -> AbstractContextManager[None]:
        """A code rule can ask further checks. What those read, this question depends on too."""
        return _asking_reader.set_for_block(self)

    def _note(self, values: Mapping[str, object], time_zone: tzinfo | None) -> None:
        self.used.update(values)
        self.time_zone = time_zone or self.time_zone
        if self._outer is not None:
            self._outer._note(values, time_zone)


_asking_reader = BlockValue[ContextReader]("context_reader")
