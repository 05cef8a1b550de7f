"""Reads the values that conditions and code rules look at.

A path such as ``resource::project::name`` gives a list of values, since it can cross a to-many
relation. It goes through columns as far as it can, and from there on (``path.rest``) in Python.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import Any, TypeAlias, TypeVar

from django.core.exceptions import ValidationError
from django.db.models import F, Field, ForeignKey, Model, QuerySet

from goiter_authz._core.keys import Key, to_key
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.snapshot.request_cache import Topic
from goiter_authz._languages.conditions.json_values import values_under_keys
from goiter_authz._languages.conditions.paths import ResolvedPath, follow_steps, read_attribute
from goiter_authz._languages.conditions.row_tests import at_declared_scale
from goiter_authz._languages.conditions.value_types import ConditionError
from goiter_authz._sql.key_sets import RowsWithKeys
from goiter_authz._sql.key_subquery import KeySubquery
from goiter_authz.models._references import unfiltered

_ModelT = TypeVar("_ModelT", bound=Model)
_AnyModelField: TypeAlias = "Field[Any, Any]"


def rows_with_keys(model: type[_ModelT], keys: Collection[Key]) -> QuerySet[_ModelT]:
    """The rows with these keys, however many there are, past any filter of the host's manager."""
    if len(keys) == 1:
        return unfiltered(model).filter(pk__in=keys)
    return unfiltered(model).filter(pk__in=KeySubquery(RowsWithKeys(model, keys)))


def stored_rows(snapshot: Snapshot, model: type[Model], keys: Iterable[Key]) -> dict[Key, Model]:
    """Instances of those rows that exist, as they are stored."""

    def read(missing: list[Key]) -> dict[Key, Model]:
        return {to_key(model, row.pk): row for row in rows_with_keys(model, missing)}

    snapshot.cache.may_read_any_table = True
    return snapshot.cache.get_or_read_many(("rows", model), keys, read)


def values_of_row(snapshot: Snapshot, path: ResolvedPath, key: Key) -> list[object]:
    """The values at the end of a path, from a stored row."""
    loaded = snapshot.cache.peek(_topic(path), key)
    if loaded is None:
        preload_values(snapshot, [path], [key])
        loaded = snapshot.cache.peek(_topic(path), key)
    assert loaded is not None  # a row with no values has an empty list
    if path.field:
        return _values_in_columns(path, loaded)

    # The path ends at an attribute, so what was loaded is the rows that carry it.
    values: list[object] = []
    for row in loaded:
        values += read_attribute(row, path.rest)
    return values


def _values_in_columns(path: ResolvedPath, columns: list[object]) -> list[object]:
    if not path.is_json:
        return list(follow_steps(columns, path.rest))
    values = []
    for document in columns:
        values += values_under_keys(document, path.rest)
    return values


def preload_values(
    snapshot: Snapshot, paths: Iterable[ResolvedPath], keys: Collection[Key]
) -> None:
    """Read paths that start at one model, for these rows, into the cache.

    Columns with one value to a row share a query. A to-many path needs its own, because two such
    joins would multiply each other's rows.
    """
    snapshot.cache.may_read_any_table = True
    single_valued = []
    paths_to_items = []
    for path in set(paths):
        if _is_loaded(snapshot, path, keys):
            continue
        if path.item_paths:
            paths_to_items.append(path)
        if path.field is None:
            _store(snapshot, path, keys, _read_rows_with_attribute(snapshot, path, keys))
        elif path.is_to_many:
            _store(snapshot, path, keys, _read_columns([path], keys)[0])
        else:
            single_valued.append(path)

    if single_valued:
        columns = _read_columns(single_valued, keys)
        for path, values_by_key in zip(single_valued, columns, strict=True):
            _store(snapshot, path, keys, values_by_key)

    for path in paths_to_items:
        item_keys: set[Key] = set()
        for key in keys:
            item_keys.update(
                to_key(path.end_model, pk) for pk in values_of_row(snapshot, path, key)
            )
        preload_values(snapshot, path.item_paths, item_keys)


def _topic(path: ResolvedPath) -> Topic:
    return ("values", path)


def _is_loaded(snapshot: Snapshot, path: ResolvedPath, keys: Collection[Key]) -> bool:
    topic = _topic(path)
    return all(snapshot.cache.peek(topic, key) is not None for key in keys)


def _store(
    snapshot: Snapshot,
    path: ResolvedPath,
    keys: Collection[Key],
    values_by_key: Mapping[Key, Sequence[object]],
) -> None:
    snapshot.cache.store_many(_topic(path), {key: values_by_key.get(key, []) for key in keys})


def _read_columns(
    paths: Sequence[ResolvedPath], keys: Collection[Key]
) -> list[dict[Key, list[object]]]:
    """For each path, the values that each row has. It takes one query."""
    model = paths[0].model
    expressions = [at_declared_scale(path, F(path.lookup)) for path in paths]
    columns: list[dict[Key, list[object]]] = [defaultdict(list) for _path in paths]
    for pk, *values in rows_with_keys(model, keys).values_list("pk", *expressions):
        key = to_key(model, pk)
        for column, value in zip(columns, values, strict=True):
            column[key].append(value)
    return columns


def _read_rows_with_attribute(
    snapshot: Snapshot, path: ResolvedPath, keys: Collection[Key]
) -> dict[Key, list[Model]]:
    """The rows that carry a path's attribute. The attribute is only read when a rule needs it."""
    if not path.hops:
        return {key: [row] for key, row in stored_rows(snapshot, path.model, keys).items()}

    end_model = path.end_model
    path_to_pk = ResolvedPath(path.model, path.hops, end_model._meta.pk)
    end_keys_by_key = {}
    all_end_keys = []
    for key, end_pks in _read_columns([path_to_pk], keys)[0].items():
        end_keys = [to_key(end_model, pk) for pk in end_pks if pk is not None]
        end_keys_by_key[key] = end_keys
        all_end_keys += end_keys

    end_rows = stored_rows(snapshot, end_model, all_end_keys)
    rows_by_key = {}
    for key, end_keys in end_keys_by_key.items():
        rows_by_key[key] = [end_rows[end_key] for end_key in end_keys if end_key in end_rows]
    return rows_by_key


def preload_values_of_unsaved(snapshot: Snapshot, path: ResolvedPath, objects: list[Model]) -> None:
    """Read at once the stored rows that ``values_of_unsaved`` would reach from each instance."""
    first_field = path.hops[0] if path.hops else None
    if not isinstance(first_field, ForeignKey) or not first_field.target_field.primary_key:
        return
    model = first_field.related_model
    keys = set()
    for obj in objects:
        value = getattr(obj, first_field.attname)
        if value is not None and not hasattr(value, "resolve_expression"):
            with suppress(ValidationError):  # the check itself will report it
                keys.add(to_key(model, value))
    if keys:
        preload_values(snapshot, [path._replace(model=model, hops=path.hops[1:])], keys)


def values_of_unsaved(snapshot: Snapshot, path: ResolvedPath, obj: Model) -> list[object]:
    """The values at the end of a path, from an instance that is not stored.

    The first step reads the instance. Past a foreign key, the path goes on through stored rows.
    """
    if not path.hops and path.field is None:
        return list(read_attribute(obj, path.rest))
    first_field = path.hops[0] if path.hops else path.field
    if not isinstance(first_field, Field) or first_field.many_to_many or not first_field.concrete:
        return []  # nothing can refer to a row that is not stored
    value = _value_to_be_stored(obj, first_field)
    if not path.hops or not isinstance(first_field, ForeignKey) or value is None:
        return _values_in_columns(path, [value])

    related_key = _key_of_related_row(first_field, value)
    if related_key is None:
        return []
    remaining_path = path._replace(model=first_field.related_model, hops=path.hops[1:])
    return values_of_row(snapshot, remaining_path, related_key)


def _key_of_related_row(field: ForeignKey[Model, Model], value: object) -> Key | None:
    model = field.related_model
    if field.target_field.primary_key:
        return to_key(model, value)
    rows = unfiltered(model).filter(**{field.target_field.attname: value})
    pk = rows.values_list("pk", flat=True).first()
    if pk is None:
        return None
    return to_key(model, pk)


def _value_to_be_stored(obj: Model, field: _AnyModelField) -> object:
    """What the column would hold after ``save()``. Raises ``ConditionError`` if that is unknown."""
    value = None if field.generated else getattr(obj, field.attname)
    if field.generated or hasattr(value, "resolve_expression"):
        raise ConditionError(f"only the database knows the {field.name} of a new row")
    try:
        value = field.to_python(value)
    except ValidationError:
        raise ConditionError(f"the {field.name} of a new row is not valid") from None

    decimal_places = getattr(field, "decimal_places", None)
    if value is None or decimal_places is None:
        return value
    # The database will round it, and the rounded value is the one that counts.
    return value.quantize(Decimal(10) ** -decimal_places, ROUND_HALF_UP, Context(prec=1000))
