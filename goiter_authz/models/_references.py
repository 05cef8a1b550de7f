"""How the policy tables refer to the host's rows: by a content type and a key."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import cache
from typing import Any, TypeAlias

from django.apps import apps
from django.contrib.contenttypes.models import ContentType, ContentTypeManager
from django.core.exceptions import ObjectDoesNotExist
from django.db import models, router
from django.utils.translation import gettext

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import MAX_KEY_LENGTH, Key, RowRef, key_from_text, key_kind
from goiter_authz._core.model_config import require_model_config
from goiter_authz._core.registry import registry_cache
from goiter_authz._core.wording import display_name, quoted

# Values by column attribute, to be passed as **kwargs to a model or to filter().
ColumnValues: TypeAlias = dict[str, Any]


class MissingModel(ObjectDoesNotExist):
    """A row of the policy names a content type whose model is no longer installed."""


def policy_database() -> str:
    """Return the alias that the policy is read from: the one written to, as a replica may lag."""
    return router.db_for_write(_rule_model())


@cache
def _rule_model() -> type[models.Model]:
    return apps.get_model("goiter_authz", "RoleAccess")  # its module imports this one


def unfiltered(model: type[models.Model]) -> models.QuerySet[Any]:
    """Return a whole table in the policy database, unordered, past any manager that hides rows."""
    return models.QuerySet(model, using=policy_database()).order_by()


def content_type_id(model: type[models.Model], using: str | None = None) -> int:
    content_types = _content_types(using or policy_database())
    return content_types.get_for_model(model).id


def model_for_content_type(type_id: int) -> type[models.Model] | None:
    """Return the model of a content type, or None if that model is no longer installed."""
    content_type = _content_types(policy_database()).get_for_id(type_id)
    return _installed_model(content_type.app_label, content_type.model)


@cache
def _content_types(using: str) -> ContentTypeManager:
    # The manager is a copy, but it shares Django's own cache of content types.
    return ContentType.objects.db_manager(using)


@registry_cache
def _installed_model(app_label: str, model_name: str) -> type[models.Model] | None:
    try:
        return apps.get_model(app_label, model_name)
    except LookupError:
        return None


def ref_to(obj: object) -> RowRef:
    """Return the ref of an object, or raise ``PolicyError`` if the policy cannot refer to it."""
    if not isinstance(obj, models.Model):
        raise PolicyError(
            f"Expected a saved object of a registered model, not {display_name(obj)}."
        )
    config = require_model_config(obj.__class__)  # not type(), which a lazy object would fool
    if obj.pk is None:
        raise PolicyError(f"This {obj._meta.verbose_name} is not saved. Save it first.")
    ref = config.ref(obj)
    if len(str(ref.key)) > MAX_KEY_LENGTH:
        raise PolicyError(
            f"The key of {display_name(obj)} is over {MAX_KEY_LENGTH} characters long."
        )
    return ref


def saved_key(obj: models.Model) -> Any:
    """Return the object's ``pk`` as it is, or raise ``PolicyError`` if the object is not saved."""
    if obj.pk is None or obj._state.adding:
        raise PolicyError(f"{display_name(obj)} is not saved. Save it first.")
    return obj.pk


def stored_ref(type_id: int, key: Key | None) -> RowRef:
    """Return the ref that a content type column and a key column hold."""
    model = model_for_content_type(type_id)
    if model is None:
        raise MissingModel(f"The model of content type {type_id} no longer exists.")
    return RowRef(model, key_from_text(model, str(key)))


def fetch_row(ref: RowRef) -> models.Model:
    """Load the row, or raise its model's ``DoesNotExist``."""
    row: models.Model = unfiltered(ref.model).get(pk=ref.key)
    return row


def describe_row(ref: RowRef) -> str:
    """Load the row, and name it for a message even if it has been deleted."""
    row = unfiltered(ref.model).filter(pk=ref.key).first()
    return name_of_row(ref, row)


def name_of_row(ref: RowRef, row: models.Model | None) -> str:
    """Name a row that is already loaded. ``row`` is None if it has been deleted."""
    if row is not None:
        try:
            return display_name(row)
        except ObjectDoesNotExist:
            pass  # its __str__() reads a related row that has been deleted
    return f"missing {ref.model._meta.verbose_name} {quoted(ref.key)}"


def hidden_name(model: type[models.Model]) -> str:
    """What a reader is told of a row that they may not see."""
    return gettext("a hidden %s") % model._meta.verbose_name


def key_column(prefix: str, model: type[models.Model]) -> str:
    """Return the column that holds this model's keys, such as "target_int" or "target_text".

    Integer keys have a column of their own, so that a join to the host's table needs no cast.
    """
    if key_kind(model) == "int":
        return f"{prefix}_int"
    return f"{prefix}_text"


def reference_columns(prefix: str, ref: RowRef | None) -> ColumnValues:
    """Return values for the three columns that refer to a row. Given None, they are all null."""
    columns: ColumnValues = {
        f"{prefix}_type_id": None,
        f"{prefix}_int": None,
        f"{prefix}_text": None,
    }
    if ref is not None:
        columns[f"{prefix}_type_id"] = content_type_id(ref.model)
        columns[key_column(prefix, ref.model)] = ref.key
    return columns


def set_columns(row: models.Model, columns: ColumnValues) -> None:
    for name, value in columns.items():
        setattr(row, name, value)


def only_these_set(present: Collection[str], among: Iterable[str]) -> models.Q:
    """For check constraints: the columns in ``present`` are set, and the rest of ``among`` null."""
    return models.Q(**{f"{name}__isnull": name not in present for name in among})
