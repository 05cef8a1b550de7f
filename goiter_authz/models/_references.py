"""References to host rows: a content type beside a key."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from django.apps import apps
from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ObjectDoesNotExist
from django.db import models, router

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import MAX_KEY_LENGTH, Key, Ref, from_text, key_kind
from goiter_authz._core.registry import Entry, derived, entry_for
from goiter_authz._core.wording import named, quoted

# Rows in one statement: well under every database's limit on parameters and packet size.
BATCH = 5000

_T = TypeVar("_T")


def batches(items: Sequence[_T]) -> Iterator[Sequence[_T]]:
    return (items[at : at + BATCH] for at in range(0, len(items), BATCH))


@derived
def _model(app_label: str, name: str) -> Any:
    try:
        return apps.get_model(app_label, name)
    except LookupError:
        return None


@cache
def _types(using: str) -> Any:
    return ContentType.objects.db_manager(using)  # it shares Django's own cache of them


def database() -> str:
    """The alias that policy is read from: the one written to, so no replica can lag it."""
    return router.db_for_write(_model("goiter_authz", "roleaccess"))


def rows(model: type[models.Model]) -> "models.QuerySet[Any]":
    """A whole table in the policy database, past any manager that hides rows."""
    return models.QuerySet(model, using=database()).order_by()


def type_id(model: type[models.Model], using: str | None = None) -> int:
    return _types(using or database()).get_for_model(model).id  # type: ignore[no-any-return]


def model_of(type_id: int) -> type[models.Model] | None:
    found = _types(database()).get_for_id(type_id)
    return _model(found.app_label, found.model)  # type: ignore[no-any-return]


def required_entry(model: type[models.Model]) -> Entry:
    entry = entry_for(model)
    if entry is None:
        raise PolicyError(
            f"{model._meta.label} is not registered. Call authz.register({model.__name__}) in "
            "its app's access.py."
        )
    return entry


def ref_to(obj: object) -> Ref:
    """The ref of an object that is to be named in the policy."""
    if not isinstance(obj, models.Model):
        raise PolicyError(f"Expected a saved object of a registered model, not {named(obj)}.")
    entry = required_entry(obj.__class__)
    if obj.pk is None:
        raise PolicyError(f"This {obj._meta.verbose_name} is not saved. Save it first.")
    ref = entry.ref(obj)
    if len(str(ref.key)) > MAX_KEY_LENGTH:
        raise PolicyError(f"The key of {named(obj)} is over {MAX_KEY_LENGTH} characters long.")
    return ref


def stored_ref(type_id: int, key: Key) -> Ref:
    model = model_of(type_id)
    if model is None:
        raise ObjectDoesNotExist(f"The model of content type {type_id} no longer exists.")
    return Ref(model, from_text(model, str(key)))


def fetch(ref: Ref) -> models.Model:
    return rows(ref.model).get(pk=ref.key)  # type: ignore[no-any-return]


def describe(ref: Ref) -> str:
    return spoken(ref, rows(ref.model).filter(pk=ref.key).first())


def spoken(ref: Ref, row: models.Model | None) -> str:
    if row is not None:
        with suppress(ObjectDoesNotExist):  # its name may be made of a row that is gone
            return named(row)
    return f"missing {ref.model._meta.verbose_name} {quoted(ref.key)}"


def key_column(prefix: str, model: type[models.Model]) -> str:
    """Integer keys have a column of their own, so that joins to the host need no cast."""
    return f"{prefix}_int" if key_kind(model) == "int" else f"{prefix}_text"


def columns(prefix: str, ref: Ref | None) -> dict[str, Any]:
    """The column values that point at a row, or at none."""
    values: dict[str, Any] = dict.fromkeys(f"{prefix}_{end}" for end in ("type_id", "int", "text"))
    if ref:
        values[f"{prefix}_type_id"] = type_id(ref.model)
        values[key_column(prefix, ref.model)] = ref.key
    return values


def only(present: Iterable[str], among: Iterable[str]) -> models.Q:
    """For check constraints: of these nullable columns, just those are set."""
    return models.Q(**{f"{name}__isnull": name not in present for name in among})
