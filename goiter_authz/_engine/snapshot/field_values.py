"""Reads the values that conditions and code rules look at, from stored rows."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from decimal import ROUND_HALF_UP, Context, Decimal
from functools import partial
from typing import Any

from django.core.exceptions import ValidationError
from django.db.models import F, Model, QuerySet

from goiter_authz._core.keys import Key, to_key
from goiter_authz._engine.snapshot.object_relations import Reader
from goiter_authz._languages.conditions.comparisons import at_scale
from goiter_authz._languages.conditions.paths import Route, follow, read_attribute
from goiter_authz._languages.conditions.value_types import Unfit
from goiter_authz._sql import key_sets
from goiter_authz._sql.key_subquery import Keys
from goiter_authz.models._references import rows


def having_keys(model: type[Model], keys: Collection[Key]) -> QuerySet[Any]:
    if len(keys) == 1:
        return rows(model).filter(pk__in=keys)
    return rows(model).filter(pk__in=Keys(partial(key_sets.listed, model, keys)))


def stored_rows(reader: Reader, model: type[Model], keys: Iterable[Key]) -> dict[Key, Model]:
    def read(missing: list[Key]) -> dict[Key, Model]:
        return {to_key(model, row.pk): row for row in having_keys(model, missing)}

    reader.known.open_ended = True
    return reader.known.many(("rows", model), keys, read)


def preload(reader: Reader, routes: Iterable[Route], keys: Collection[Key]) -> None:
    """Read routes of one model: in one query, and one more for each that gives many values."""
    reader.known.open_ended = True
    together: dict[object, list[Route]] = defaultdict(list)
    for route in set(routes):
        if any(key not in reader.known.setdefault(("values", route), {}) for key in keys):
            alone = route.is_to_many or route.field is None
            together[route if alone else None].append(route)
    for batch in together.values():
        read = _columns if batch[0].field else partial(_attributes, reader)
        for route, found in zip(batch, read(batch, keys), strict=True):
            reader.known["values", route].update({key: found.get(key, []) for key in keys})


def _columns(routes: list[Route], keys: Collection[Key]) -> list[dict[Key, Any]]:
    model = routes[0].model
    columns = [at_scale(route, F(route.lookup)) for route in routes]
    found: list[dict[Key, Any]] = [defaultdict(list) for _ in routes]
    for pk, *row in having_keys(model, keys).values_list("pk", *columns):
        for value, values in zip(row, found, strict=True):
            values[to_key(model, pk)].append(value)
    return found


def _attributes(reader: Reader, routes: list[Route], keys: Collection[Key]) -> list[dict[Key, Any]]:
    """The rows that carry an attribute. It is only read when a rule needs it."""
    (route,) = routes
    if not route.hops:
        return [{key: [row] for key, row in stored_rows(reader, route.model, keys).items()}]
    end = route.hops[-1].related_model
    (ends,) = _columns([Route(route.model, route.hops, end._meta.pk)], keys)
    wanted = {key: [to_key(end, pk) for pk in pks if pk is not None] for key, pks in ends.items()}
    found = stored_rows(reader, end, [pk for pks in wanted.values() for pk in pks])
    return [{key: [found[pk] for pk in pks if pk in found] for key, pks in wanted.items()}]


def of_row(reader: Reader, route: Route, key: Key) -> list[Any]:
    if key not in reader.known.get(("values", route), ()):
        preload(reader, [route], [key])
    found = reader.known["values", route][key]
    if route.field:
        return list(follow(found, route.rest))
    return [value for row in found for value in read_attribute(row, route.rest)]


def of_unsaved(reader: Reader, route: Route, obj: Model) -> list[Any]:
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
        value = rows(model).filter(**{first.target_field.attname: value}).values_list("pk").first()
        value = value and value[0]
    onward = Route(model, route.hops[1:], route.field, route.rest)
    return [] if value is None else of_row(reader, onward, to_key(model, value))


def _own_value(obj: Model, field: Any) -> Any:
    value = None if field.generated else getattr(obj, field.attname)
    if field.generated or hasattr(value, "resolve_expression"):
        raise Unfit(f"only the database knows the {field.name} of a new row")
    try:
        value = field.to_python(value)
    except ValidationError:
        raise Unfit(f"the {field.name} of a new row is not valid") from None
    # The database will round it, and the rounded value is the one that counts.
    places = getattr(field, "decimal_places", None)
    if value is None or places is None:
        return value
    return value.quantize(Decimal(10) ** -places, ROUND_HALF_UP, Context(prec=1000))
