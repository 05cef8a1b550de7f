"""Finds the rows that a URL names, and answers 404 for whatever is wrong with the name."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from django.apps import apps
from django.core.exceptions import (
    FieldDoesNotExist,
    ImproperlyConfigured,
    ObjectDoesNotExist,
    ValidationError,
)
from django.db.models import Model, QuerySet
from django.http import Http404

from goiter_authz._core.registry import is_registered
from goiter_authz._core.settings import get_setting

_M = TypeVar("_M", bound=Model)


class ScopeArgument(NamedTuple):
    """How a URL argument names a scope: by a unique field of a registered model."""

    model: type[Model]
    field_name: str


def scope_arguments() -> dict[str, ScopeArgument]:
    """``SCOPE_URL_KWARGS``, parsed and checked."""
    arguments = {}
    for name, label in get_setting("SCOPE_URL_KWARGS").items():
        argument = _parse_scope_argument(label)
        if argument is None:
            raise ImproperlyConfigured(
                f"SCOPE_URL_KWARGS[{name!r}] must be a registered 'app.Model' or "
                f"'app.Model.unique_field', not {label!r}."
            )
        arguments[name] = argument
    return arguments


def _parse_scope_argument(label: object) -> ScopeArgument | None:
    """Read "app.Model" or "app.Model.unique_field". Anything else gives None."""
    if not isinstance(label, str):
        return None
    parts = label.split(".")
    if len(parts) == 2:
        parts.append("pk")
    if len(parts) != 3:
        return None
    app_label, model_name, field_name = parts

    try:
        model = apps.get_model(app_label, model_name)
    except LookupError:
        return None
    if not is_registered(model) or not _is_unique(model, field_name):
        return None
    return ScopeArgument(model, field_name)


def _is_unique(model: type[Model], field_name: str) -> bool:
    if field_name == "pk":
        return True
    try:
        field = model._meta.get_field(field_name)
    except FieldDoesNotExist:
        return False
    return getattr(field, "unique", False)  # a reverse relation has no such attribute


@contextmanager
def not_found_as_404(values: Iterable[object]) -> Iterator[None]:
    """Wrap a lookup by ``values`` that came from a request.

    A malformed key, a missing row and a hidden row all give the same bare 404, so that a client
    cannot tell them apart.
    """
    if any("\0" in str(value) for value in values):
        raise Http404  # PostgreSQL would raise an error for a NUL character
    try:
        yield
    except (Http404, ObjectDoesNotExist, OverflowError, ValidationError, ValueError):
        raise Http404 from None


def row_or_404(queryset: QuerySet[_M], field: str, value: object) -> _M:
    """The row whose unique ``field`` has this value, which came from a request."""
    with not_found_as_404([value]):
        return queryset.get(**{field: value})
