"""Shows a manager the warnings about what they have just saved."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.contrib import messages
from django.http import HttpRequest

from goiter_authz._core.policy_warnings import collect_warnings


@contextmanager
def warnings_as_messages(request: HttpRequest) -> Iterator[None]:
    """If the block ends without an exception, each of its warnings becomes a message."""
    with collect_warnings() as warnings:
        yield
    for warning in warnings:
        messages.warning(request, warning)
