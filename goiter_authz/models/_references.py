"""References to host rows: a content type beside a key."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any

from django.apps import apps
from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ObjectDoesNotExist
from django.db import models, router

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import MAX_KEY_LENGTH, Key, RowRef, key_from_text, key_kind
from goiter_authz._core.registry import registry_cache, require_model_config
from goiter_authz._core.wording import display_name, quoted


@registry_cache
def _model(app_label: str, name: str) -> Any:
    try:
        return apps.get_model(app_label, name)
    except LookupError:
        return None


@cache
def _types(using: str) -> Any:
    return ContentType.objects.db_manager(using)  # it shares Django's own cache of them


def policy_database() -> str:
    """The alias that policy is read from: the one written to, so no replica can lag it."""
    return router.db_for_write(_model("goiter_authz", "roleaccess"))


def unfiltered(model: type[models.Model]) -> "models.QuerySet[Any]":
    """A whole table in the policy database, past any manager that hides rows."""
    return models.QuerySet(model, using=policy_database()).order_by()


def content_type_id(model: type[models.Model], using: str | None = None) -> int:
    return _types(using or policy_database()).get_for_model(model).id  # type: ignore[no-any-return]


def model_for_content_type(type_id: int) -> type[models.Model] | None:
    found = _types(policy_database()).get_for_id(type_id)
    return _model(found.app_label, found.model)  # type: ignore[no-any-return]


def ref_to(obj: object) -> RowRef:
    """The ref of an object that is to be named in the policy."""
    if not isinstance(obj, models.Model):
        raise PolicyError(
            f"Expected a saved object of a registered model, not {display_name(obj)}."
        )
    config = require_model_config(obj.__class__)
    if obj.pk is None:
        raise PolicyError(f"This {obj._meta.verbose_name} is not saved. Save it first.")
    ref = config.ref(obj)
    if len(str(ref.key)) > MAX_KEY_LENGTH:
        raise PolicyError(
            f"The key of {display_name(obj)} is over {MAX_KEY_LENGTH} characters long."
        )
    return ref


def saved_key(obj: models.Model) -> Any:
    if obj.pk is None or obj._state.adding:
        raise PolicyError(f"{display_name(obj)} is not saved. Save it first.")
    return obj.pk


def stored_ref(type_id: int, key: Key) -> RowRef:
    model = model_for_content_type(type_id)
    if model is None:
        raise ObjectDoesNotExist(f"The model of content type {type_id} no longer exists.")
    return RowRef(model, key_from_text(model, str(key)))


def fetch_row(ref: RowRef) -> models.Model:
    return unfiltered(ref.model).get(pk=ref.key)  # type: ignore[no-any-return]


def describe_row(ref: RowRef) -> str:
    return name_of_row(ref, unfiltered(ref.model).filter(pk=ref.key).first())


def name_of_row(ref: RowRef, row: models.Model | None) -> str:
    if row is not None:
        with suppress(ObjectDoesNotExist):  # its name may be made of a row that is gone
            return display_name(row)
    return f"missing {ref.model._meta.verbose_name} {quoted(ref.key)}"


def key_column(prefix: str, model: type[models.Model]) -> str:
    """Integer keys have a column of their own, so that joins to the host need no cast."""
    return f"{prefix}_int" if key_kind(model) == "int" else f"{prefix}_text"


def reference_columns(prefix: str, ref: RowRef | None) -> dict[str, Any]:
    """The column values that point at a row, or at none."""
    values: dict[str, Any] = dict.fromkeys(f"{prefix}_{end}" for end in ("type_id", "int", "text"))
    if ref:
        values[f"{prefix}_type_id"] = content_type_id(ref.model)
        values[key_column(prefix, ref.model)] = ref.key
    return values


def only_these_set(present: Iterable[str], among: Iterable[str]) -> models.Q:
    """For check constraints: of these nullable columns, just those are set."""
    return models.Q(**{f"{name}__isnull": name not in present for name in among})
