"""Checks on single values that are about to be stored."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import TypeVar

from django.conf import settings
from django.utils import timezone

from goiter_authz._policy.errors import PolicyError

# Rows in one statement: well under every database's limit on parameters and packet size.
BATCH = 5000

_T = TypeVar("_T")


def batches(items: Sequence[_T]) -> Iterator[Sequence[_T]]:
    return (items[at : at + BATCH] for at in range(0, len(items), BATCH))


def check_time(name: str, value: object) -> None:
    if value is None:
        return
    if not isinstance(value, datetime):
        raise PolicyError(f"{name} must be a datetime, not {value!r}.")
    if timezone.is_aware(value) != settings.USE_TZ:
        needs = "needs a" if settings.USE_TZ else "must have no"
        raise PolicyError(
            f"{name}={value} {needs} time zone, since USE_TZ is {settings.USE_TZ}. "
            "Build it from django.utils.timezone.now()."
        )


def check_text(name: str, value: object, max_length: int | None = None) -> None:
    if not isinstance(value, str):
        raise PolicyError(f"{name} must be text, not {value!r}.")
    if any(char == "\0" or "\ud800" <= char <= "\udfff" for char in value):
        raise PolicyError(f"{name} {value!r} holds a character that databases cannot store.")
    if max_length and len(value) > max_length:
        raise PolicyError(f"{name} has {len(value)} characters; at most {max_length} fit.")
