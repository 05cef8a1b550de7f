"""How the policy tables refer to the host's rows: by a content type and a key."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from copy import copy
from functools import cache
from typing import Any, TypeAlias

from django.apps import apps
from django.contrib.contenttypes.models import ContentType, ContentTypeManager
from django.core.exceptions import ObjectDoesNotExist
from django.db import DEFAULT_DB_ALIAS, models, router
from django.utils.translation import gettext

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import MAX_KEY_LENGTH, Key, RowRef, key_from_text, key_kind
from goiter_authz._core.model_config import require_model_config
from goiter_authz._core.registry import registry_cache
from goiter_authz._core.wording import display_name, quoted
from goiter_authz._databases.replicas import is_replica
from goiter_authz._databases.schemas import current_schema, has_policy_in_schema, is_from_schema

# Values by column attribute, to be passed as **kwargs to a model or to filter().
ColumnValues: TypeAlias = dict[str, Any]

# A database's alias and, under django-tenants, a schema. A key names a row in one location only.
Location: TypeAlias = tuple[str, str | None]
_ONLY_LOCATION: Location = (DEFAULT_DB_ALIAS, None)


class MissingModel(ObjectDoesNotExist):
    """A row of the policy names a content type whose model is no longer installed."""


def policy_database() -> str:
    """Return the alias that the policy is read from: the one written to, as a replica may lag."""
    return router.db_for_write(_rule_model())


def policy_location() -> Location:
    """Return where the policy is at this moment. A router or django-tenants can change that."""
    if not router.routers:  # django-tenants needs one too
        return _ONLY_LOCATION
    alias = policy_database()
    return alias, current_schema(alias)


def describe_location(location: Location) -> str:
    alias, schema = location
    if schema is None:
        return f"the database {alias!r}"
    return f"the schema {schema!r} of the database {alias!r}"


def is_beside_policy(row: models.Model, location: Location) -> bool:
    """Is the instance from the policy's location, or from a replica of it?

    If not, the policy knows nothing of it, and its key may well be that of another row there.
    """
    policy_alias, schema = location
    alias = row._state.db
    if alias is None:  # it was neither read nor saved
        if router.routers and router.db_for_write(row.__class__, instance=row) != policy_alias:
            return False
    elif alias != policy_alias and not is_replica(alias, policy_alias, row.__class__, row):
        return False
    if schema is None:
        return True
    return is_from_schema(row, schema) and has_policy_in_schema(row.__class__, schema)


def _require_beside_policy(row: models.Model) -> None:
    location = policy_location()
    if not is_beside_policy(row, location):
        # Not its str(), which could read related rows from the wrong schema.
        raise PolicyError(
            f"The {row._meta.verbose_name} {quoted(row.pk)} is not a row that the policy in "
            f"{describe_location(location)} can name: it is from another database or schema."
        )


@cache
def _rule_model() -> type[models.Model]:
    return apps.get_model("goiter_authz", "RoleAccess")  # its module imports this one


def unfiltered(model: type[models.Model]) -> models.QuerySet[Any]:
    """Return a whole table in the policy database, unordered, past any manager that hides rows."""
    return models.QuerySet(model, using=policy_database()).order_by()


def content_type_id(model: type[models.Model], using: str | None = None) -> int:
    content_types = _content_types(using or policy_database())
    return content_types.get_for_model(model).id


def own_content_type_id(model: type[models.Model], using: str | None = None) -> int:
    """Like ``content_type_id``, but a proxy is not taken for its concrete model."""
    content_types = _content_types(using or policy_database())
    return content_types.get_for_model(model, for_concrete_model=False).id


def model_for_content_type(type_id: int) -> type[models.Model] | None:
    """Return the model of a content type, or None if that model is no longer installed."""
    content_type = _content_types(policy_database()).get_for_id(type_id)
    return _installed_model(content_type.app_label, content_type.model)


def _content_types(using: str) -> ContentTypeManager:
    shared = _shared_content_types(using)
    schema = current_schema(using)
    if schema is None:
        return shared
    # Django's cache goes by alias alone, so threads in two schemas would get each other's ids.
    # Each schema gets a part of that cache, and so is emptied whenever Django empties it.
    own = copy(shared)
    own._cache = shared._cache.setdefault((using, schema), {})  # type: ignore[attr-defined]
    return own


@cache
def _shared_content_types(using: str) -> ContentTypeManager:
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
    _require_beside_policy(obj)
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
    _require_beside_policy(obj)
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
