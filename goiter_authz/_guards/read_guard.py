"""The read guard: nothing prints a value, or the ``str()``, of a row that the reader may not view.

A *path* is a list of attribute names, such as ``["project", "name"]``. The guard follows it as a
serializer or a template would, and requires ``view`` on each registered row that it passes:

- A field needs that field. Any other attribute could read any field, so it needs them all.
- A path that ends at a row prints its ``str()``, which needs all of its fields. To print just the
  key, end the path with ``"pk"``.
- A step on a to-many relation or a queryset, such as ``count`` or ``last``, passes all its rows.
- A reverse relation needs the field by which each of its rows points back.
- A property or a method that gives anything but rows passes every row that it reads on the way.
"""

from __future__ import annotations

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import is_dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

from django.core.exceptions import ObjectDoesNotExist
from django.core.paginator import Page
from django.db.models import Model, QuerySet, prefetch_related_objects
from django.db.models.manager import BaseManager
from django.db.models.query import ModelIterable, RawQuerySet

from goiter_authz._core.actions import VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.registry import is_registered
from goiter_authz._core.rule import AskedFields
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._guards.labels import anonymous_label
from goiter_authz._guards.reads.observer import Observation, Observer
from goiter_authz._guards.relations import (
    field_behind_attribute,
    field_pointing_back,
    fields_needed_to_read,
    generic_key_named,
    is_computed_attribute,
    is_value_of_foreign_key,
    relation_named,
)
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz.models._references import unfiltered

# Ends a path whose last value is not printed as it is: a nested serializer guards it, for example.
NOT_PRINTED = "<not printed>"

_COUNTING_METHODS = ("count", "exists")
_PICKING_METHODS = ("first", "last", "earliest", "latest", "get")
_CONTAINERS = (list, tuple, set, frozenset, ValuesView, Page, RawQuerySet)


class _Need(NamedTuple):
    """``view`` on some fields of a row."""

    row: Model
    fields: AskedFields


# What one step of a path needs: view on rows, or on all that some calls have read.
_Needs: TypeAlias = Sequence[_Need | Observation]


class ReadGuard:
    """Serves one response. It remembers what properties returned, so do not keep it over a write.

    Set ``calls_methods`` only if whatever prints the path calls the methods on it too. A name that
    means something else there, such as a form's own field, may be that of a method which writes.
    """

    def __init__(self, context: AccessorContext, *, calls_methods: bool) -> None:
        self.context = context
        self._calls_methods = calls_methods
        self.observer = Observer(context)
        self._observations: dict[tuple[int, str], Observation] = {}
        # By id(). Holding each object keeps its id from being reused.
        self._attributes: dict[tuple[int, str], tuple[object, object]] = {}

    def may_read(self, value: object, path: Sequence[str] = ()) -> bool:
        """May the accessor read the path from a row, or from anything that may hold rows?"""
        return self.may_read_on_all([value], path)

    def may_read_on_all(self, values: Sequence[object], path: Sequence[str] = ()) -> bool:
        if self.context.forced_decision:
            return True
        for step_needs in self._follow(values, path):
            needs, observations = _split(step_needs)
            if len(needs) > 1:
                prefetch_objects(self.context, [need.row for need in needs], VIEW)
            if not all(self.may_view(need.row, need.fields) for need in needs):
                return False
            if observations and not self.observer.read_nothing_hidden(observations):
                return False
        return True

    def may_print_results(self, observations: Sequence[Observation]) -> bool:
        """May the accessor see what some calls of ``observer.observe()`` gave?"""
        values = [observation.value for observation in observations]
        return self.observer.read_nothing_hidden(observations) and self.may_read_on_all(values)

    def computed(self, row: Model, name: str) -> Observation | None:
        """Run a property or a method, once for the response. Print this, to spare a second run."""
        self._attribute(row, name)
        return self._observations.get((id(row), name))

    def may_view(self, row: object, fields: AskedFields = ()) -> bool:
        """No rule restricts what is not a row of a registered model."""
        if not isinstance(row, Model) or not is_registered(row.__class__):
            return True
        return evaluate(self.context, VIEW, row, None, fields).allowed

    def label(self, row: Model, make_label: Callable[[Model], object] = str) -> object:
        """What to call a row among choices. One that may be picked but not viewed gets its key."""
        if self.may_view(row) or row == self.context.accessor:
            return make_label(row)
        return anonymous_label(row)

    def read_ahead(self, values: Sequence[object], path: Sequence[str]) -> None:
        """Fetch for a whole page what ``may_read()`` would fetch for each of its rows."""
        for step_needs in self._follow(values, path):
            needs, observations = _split(step_needs)
            prefetch_objects(self.context, [need.row for need in needs])
            self.observer.read_ahead(observations)

    def values_at(self, values: Sequence[object], path: Sequence[str]) -> list[object]:
        """Return what a path leads to, with each collection replaced by its items."""
        for name in path:
            if name != "all":
                values = self._step(values, name)
        return [item for value in values for item in _items_of(value)]

    # Following a path. Each step handles all values at once, and yields what they need.

    def _follow(self, values: Sequence[object], path: Sequence[str]) -> Iterator[_Needs]:
        if not values:
            return
        if not path:
            yield from self._print(values)
            return
        name, *rest = path
        if name == NOT_PRINTED:
            return
        if not name:
            yield from self._print(values)
            return

        collections = [value for value in values if isinstance(value, BaseManager | QuerySet)]
        if collections:
            yield from self._follow_collections(collections, name, rest)
        others = [value for value in values if not isinstance(value, BaseManager | QuerySet)]
        yield _needs_of_attribute(others, name)
        if rest != [NOT_PRINTED] or self._calls_methods:
            yield self._observations_of(others, name)
        if rest != [NOT_PRINTED]:
            leading_on = [value for value in others if _can_lead_to_rows(value, name, rest)]
            yield from self._follow(self._step(leading_on, name), rest)
            if any(step not in ("all", NOT_PRINTED) for step in rest):
                yield self._needs_of_pointing_back(leading_on, name)

    def _needs_of_pointing_back(self, values: Sequence[object], name: str) -> list[_Need]:
        needs = []
        for value in values:
            if not isinstance(value, Model):
                continue
            field_name = field_pointing_back(relation_named(value.__class__, name))
            if field_name is not None:
                rows = self.values_at([value], [name])
                needs += [_Need(row, (field_name,)) for row in rows if isinstance(row, Model)]
        return needs

    def _observations_of(self, values: Sequence[object], name: str) -> list[Observation]:
        """Rows that a property returns are checked in their own right, so those are left out."""
        observations = []
        for value in values:
            if isinstance(value, Model) and is_computed_attribute(value.__class__, name):
                observation = self.computed(value, name)
                if observation is not None and not _is_rows(observation.value):
                    observations.append(observation)
        return observations

    def _follow_collections(
        self, collections: Sequence[object], name: str, rest: Sequence[str]
    ) -> Iterator[_Needs]:
        if name == "all":
            yield from self._follow(collections, rest)
            return
        items = [item for collection in collections for item in _items_of(collection)]
        rows = [item for item in items if isinstance(item, Model)]
        if name in _COUNTING_METHODS and len(rows) == len(items):
            yield [_Need(row, ANY_FIELD) for row in rows]
            return
        yield from self._print(collections)
        if name in _PICKING_METHODS:
            # Which row is picked tells of the others, and asking would cost a query each time.
            yield from self._follow(rows, rest)
        else:
            yield from self._follow(self._step(collections, name), rest)

    def _print(self, values: Sequence[object]) -> Iterator[_Needs]:
        yield [_Need(value, ()) for value in values if isinstance(value, Model)]
        contents: list[object] = []
        for value in values:
            if isinstance(value, QuerySet) and not _yields_rows(value):
                yield from self._print_columns(value)
            elif isinstance(value, Mapping):
                contents += [*value.keys(), *value.values()]
            elif isinstance(value, (BaseManager, QuerySet, *_CONTAINERS)):
                contents += _items_of(value)
            elif is_dataclass(value):
                contents += getattr(value, "__dict__", {}).values()
        if contents:
            yield from self._print(contents)

    def _print_columns(self, columns: AnyQuerySet) -> Iterator[_Needs]:
        """``values()`` prints columns of rows that it does not return."""
        unsliced = columns.all()
        unsliced.query.clear_limits()
        keys = list(unsliced.values_list("pk", flat=True))
        rows = list(unfiltered(columns.model).in_bulk(keys).values())
        yield from self._print(rows)
        for lookup in columns.query.values_select:
            if "__" in lookup:
                reached: list[object] = list(rows)
                for name in lookup.split("__")[:-1]:
                    reached = self.values_at(reached, [_accessor_name(reached, name)])
                    yield from self._print(reached)

    def _step(self, values: Sequence[object], name: str) -> list[object]:
        """Return one attribute of each value. A relation is fetched for all of them at once."""
        rows_by_class: dict[type[Model], list[Model]] = defaultdict(list)
        for value in values:
            if not isinstance(value, Model) or value._state.adding:
                continue
            if (id(value), name) not in self._attributes:
                rows_by_class[value.__class__].append(value)
        for model, rows in rows_by_class.items():
            # Not for one row, whose caller may go on to write and then read what was cached.
            if len(rows) > 1 and _can_prefetch(model, name):
                prefetch_related_objects(rows, name)
        attributes = [self._attribute(value, name) for value in values]
        return [attribute for attribute in attributes if attribute is not None]

    def _attribute(self, value: object, name: str) -> object:
        key = (id(value), name)
        if key not in self._attributes:
            self._attributes[key] = (value, self._fetch_attribute(value, name))
        _value, attribute = self._attributes[key]
        return attribute

    def _fetch_attribute(self, value: object, name: str) -> object:
        try:
            if isinstance(value, Model) and is_computed_attribute(value.__class__, name):
                observation = self.observer.observe(value, partial(self._get, value, name))
                self._observations[id(value), name] = observation
                return observation.result()
            return self._get(value, name)
        except (AttributeError, KeyError, ObjectDoesNotExist):
            return None

    def _get(self, value: object, name: str) -> object:
        attribute = value.get(name) if isinstance(value, Mapping) else getattr(value, name)
        if self._calls_methods and _is_method_without_arguments(attribute):
            attribute = attribute()  # type: ignore[misc]
        if isinstance(attribute, Iterator) and not hasattr(attribute, "read"):
            return list(attribute)  # it can be gone through only once
        return attribute


def _split(needs: _Needs) -> tuple[list[_Need], list[Observation]]:
    return (
        [need for need in needs if isinstance(need, _Need)],
        [need for need in needs if isinstance(need, Observation)],
    )


def _is_rows(value: object) -> bool:
    if isinstance(value, QuerySet):
        return _yields_rows(value)
    if isinstance(value, _CONTAINERS):
        return all(isinstance(item, Model) for item in value)
    return isinstance(value, Model | BaseManager)


def _needs_of_attribute(values: Iterable[object], name: str) -> list[_Need]:
    needs = []
    for value in values:
        if not isinstance(value, Model):
            continue
        config = get_model_config(value.__class__)
        if config is not None:
            relation = relation_named(value.__class__, name)
            needs.append(_Need(value, fields_needed_to_read(config, name, relation)))
    return needs


def _can_lead_to_rows(value: object, name: str, rest: Sequence[str]) -> bool:
    if not isinstance(value, Model):
        return True
    relation = relation_named(value.__class__, name)
    if relation is None:
        return field_behind_attribute(value.__class__, name) is None
    if relation.concrete and name != relation.name:
        return False  # project_id
    if value.pk is None and (relation.many_to_many or relation.one_to_many):
        return False
    return not rest or not is_value_of_foreign_key(relation, rest[0])


def _can_prefetch(model: type[Model], name: str) -> bool:
    relation = relation_named(model, name)
    if relation is None:
        return generic_key_named(model, name) is not None
    return not relation.concrete or name == relation.name


def _accessor_name(rows: Sequence[object], query_name: str) -> str:
    """A reverse relation can have one name in queries, and another on instances."""
    for row in rows:
        if isinstance(row, Model):
            for relation in row._meta.related_objects:
                if relation.name == query_name:
                    return str(relation.get_accessor_name())
        break
    return query_name


def _yields_rows(queryset: AnyQuerySet) -> bool:
    return issubclass(queryset._iterable_class, ModelIterable)


def _items_of(value: object) -> list[object]:
    if isinstance(value, BaseManager):
        return list(value.all())
    if isinstance(value, (QuerySet, *_CONTAINERS)):
        return list(value)
    return [value]


def _is_method_without_arguments(attribute: object) -> bool:
    is_method = inspect.isfunction(attribute) or inspect.ismethod(attribute)
    if not (is_method or isinstance(attribute, partial)) or hasattr(attribute, "alters_data"):
        return False
    try:
        inspect.signature(attribute).bind()  # type: ignore[arg-type]
    except TypeError:
        return False
    return True
