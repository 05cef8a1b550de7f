"""Reads the values that conditions and code rules look at, from stored rows."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from decimal import ROUND_HALF_UP, Context, Decimal
from functools import partial
from typing import Any

from django.core.exceptions import ValidationError
from django.db.models import F, Model, QuerySet

from goiter_authz._core.keys import Key, to_key
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.conditions.comparisons import at_scale
from goiter_authz._languages.conditions.paths import ResolvedPath, follow, read_attribute
from goiter_authz._languages.conditions.value_types import ConditionError
from goiter_authz._sql.key_sets import RowsWithKeys
from goiter_authz._sql.key_subquery import KeySubquery
from goiter_authz.models._references import unfiltered


def rows_with_keys(model: type[Model], keys: Collection[Key]) -> QuerySet[Any]:
    if len(keys) == 1:
        return unfiltered(model).filter(pk__in=keys)
    return unfiltered(model).filter(pk__in=KeySubquery(RowsWithKeys(model, keys)))


def stored_rows(snapshot: Snapshot, model: type[Model], keys: Iterable[Key]) -> dict[Key, Model]:
    def read(missing: list[Key]) -> dict[Key, Model]:
        return {to_key(model, row.pk): row for row in rows_with_keys(model, missing)}

    snapshot.cache.may_read_any_table = True
    return snapshot.cache.get_or_read_many(("rows", model), keys, read)


def preload_values(
    snapshot: Snapshot, routes: Iterable[ResolvedPath], keys: Collection[Key]
) -> None:
    """Read routes of one model: in one query, and one more for each that gives many values."""
    snapshot.cache.may_read_any_table = True
    together: dict[object, list[ResolvedPath]] = defaultdict(list)
    for route in set(routes):
        if any(key not in snapshot.cache.setdefault(("values", route), {}) for key in keys):
            alone = route.is_to_many or route.field is None
            together[route if alone else None].append(route)
    for batch in together.values():
        read = _columns if batch[0].field else partial(_attributes, snapshot)
        for route, found in zip(batch, read(batch, keys), strict=True):
            snapshot.cache["values", route].update({key: found.get(key, []) for key in keys})


def _columns(routes: list[ResolvedPath], keys: Collection[Key]) -> list[dict[Key, Any]]:
    model = routes[0].model
    columns = [at_scale(route, F(route.lookup)) for route in routes]
    found: list[dict[Key, Any]] = [defaultdict(list) for _ in routes]
    for pk, *row in rows_with_keys(model, keys).values_list("pk", *columns):
        for value, values in zip(row, found, strict=True):
            values[to_key(model, pk)].append(value)
    return found


def _attributes(
    snapshot: Snapshot, routes: list[ResolvedPath], keys: Collection[Key]
) -> list[dict[Key, Any]]:
    """The rows that carry an attribute. It is only read when a rule needs it."""
    (route,) = routes
    if not route.hops:
        return [{key: [row] for key, row in stored_rows(snapshot, route.model, keys).items()}]
    end = route.hops[-1].related_model
    (ends,) = _columns([ResolvedPath(route.model, route.hops, end._meta.pk)], keys)
    wanted = {key: [to_key(end, pk) for pk in pks if pk is not None] for key, pks in ends.items()}
    found = stored_rows(snapshot, end, [pk for pks in wanted.values() for pk in pks])
    return [{key: [found[pk] for pk in pks if pk in found] for key, pks in wanted.items()}]


def values_of_row(snapshot: Snapshot, route: ResolvedPath, key: Key) -> list[Any]:
    if key not in snapshot.cache.get(("values", route), ()):
        preload_values(snapshot, [route], [key])
    found = snapshot.cache["values", route][key]
    if route.field:
        return list(follow(found, route.rest))
    return [value for row in found for value in read_attribute(row, route.rest)]


def values_of_unsaved(snapshot: Snapshot, route: ResolvedPath, obj: Model) -> list[Any]:
    """An instance's own values; past its foreign keys, the stored rows that they lead to."""
    if not route.hops and route.field is None:
        return list(read_attribute(obj, route.rest))
    first = route.hops[0] if route.hops else route.field
    if first.many_to_many or not first.concrete:
        return []
    value = _own_value(obj, first)
    if not route.hops or value is None:
        return list(follow(value, route.rest))
    model = first.related_model
    if not first.target_field.primary_key:
        value = (
            unfiltered(model)
            .filter(**{first.target_field.attname: value})
            .values_list("pk")
            .first()
        )
        value = value and value[0]
    onward = ResolvedPath(model, route.hops[1:], route.field, route.rest)
    return [] if value is None else values_of_row(snapshot, onward, to_key(model, value))


def _own_value(obj: Model, field: Any) -> Any:
    value = None if field.generated else getattr(obj, field.attname)
    if field.generated or hasattr(value, "resolve_expression"):
        raise ConditionError(f"only the database knows the {field.name} of a new row")
    try:
        value = field.to_python(value)
    except ValidationError:
        raise ConditionError(f"the {field.name} of a new row is not valid") from None
    # The database will round it, and the rounded value is the one that counts.
    places = getattr(field, "decimal_places", None)
    if value is None or places is None:
        return value
    return value.quantize(Decimal(10) ** -places, ROUND_HALF_UP, Context(prec=1000))
