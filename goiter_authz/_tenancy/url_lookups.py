"""Finds the rows that a URL names."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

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


def scope_arguments() -> dict[str, tuple[type[Model], str]]:
    """``SCOPE_URL_KWARGS``, each as a model and a unique field."""
    found = {}
    for name, label in get_setting("SCOPE_URL_KWARGS").items():
        try:
            app, model_name, *fields = label.split(".")
            model, (field,) = apps.get_model(app, model_name), fields or ["pk"]
            fits = is_registered(model) and (field == "pk" or model._meta.get_field(field).unique)
        except (AttributeError, FieldDoesNotExist, LookupError, ValueError):
            fits = False
        if not fits:
            raise ImproperlyConfigured(
                f"SCOPE_URL_KWARGS[{name!r}] must be a registered 'app.Model' or "
                f"'app.Model.unique_field', not {label!r}."
            )
        found[name] = (model, field)
    return found


@contextmanager
def not_found_as_404(values: Iterable[object]) -> Iterator[None]:
    """A malformed key, a missing row and a hidden one all read alike."""
    if any("\0" in str(value) for value in values):
        raise Http404  # PostgreSQL would raise
    try:
        yield
    except (Http404, ObjectDoesNotExist, OverflowError, ValidationError, ValueError):
        raise Http404 from None


def row_or_404(queryset: QuerySet[Any], field: str, value: object) -> Model:
    with not_found_as_404([value]):
        return queryset.get(**{field: value})  # type: ignore[no-any-return]
