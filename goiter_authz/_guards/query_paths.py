"""Records which fields a view's filters compare or sort by."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from typing import Any, NamedTuple, TypeAlias

from django.db.models import F, Model, Q, QuerySet
from django.db.models.expressions import Col

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.field_access import may_compare_on_list
from goiter_authz._guards.querysets import may_have_gained_rows
from goiter_authz._guards.read_guard import NOT_PRINTED
from goiter_authz._guards.relations import related_model, relation_in_lookup
from goiter_authz._guards.type_aliases import AnyQuerySet

# A view's own filter_queryset().
RunBackends: TypeAlias = "Callable[[AnyQuerySet], AnyQuerySet]"

# In these the names of keyword arguments are lookups. In the others, only their values count.
_LOOKUP_METHODS = ("filter", "exclude")
_RECORDED_METHODS = (*_LOOKUP_METHODS, "order_by", "annotate", "alias", "distinct", "__and__")
# A filter that reads the clock gets another time on each run.
_CLOCK_TOLERANCE_SECONDS = 5


class PathUse(NamedTuple):
    """One thing that a filter asked of a field."""

    path: str
    value: object = None  # what it is compared with or, in an ordering, the terms up to it
    is_negated: bool = False

    def repeats(self, other: PathUse) -> bool:
        if (self.path, self.is_negated) != (other.path, other.is_negated):
            return False
        if isinstance(self.value, datetime) and isinstance(other.value, datetime):
            seconds_apart = abs(self.value.timestamp() - other.value.timestamp())
            return seconds_apart < _CLOCK_TOLERANCE_SECONDS
        return self.value == other.value


def filter_and_record_paths(
    run_backends: RunBackends, queryset: AnyQuerySet
) -> tuple[AnyQuerySet, list[PathUse]]:
    """Run the backends. Return their result, and each use that they made of a path."""
    queryset_class = type(queryset)
    uses: list[PathUse] = []

    def recording_method(name: str) -> Callable[..., object]:
        def method(self: AnyQuerySet, *args: Any, **kwargs: Any) -> object:
            if name == "order_by":
                for count, term in enumerate(args, start=1):
                    paths = _sorted_paths(self.model, [term])
                    uses.extend(PathUse(path, args[:count]) for path in paths)
            elif name == "__and__":
                uses.extend(_uses_beyond(queryset, args[0]))
            elif name in _LOOKUP_METHODS:
                uses.extend(_uses_in_q(Q(*args, **kwargs), is_negated=name == "exclude"))
            else:
                uses.extend(_uses_in([*args, *kwargs.values()]))
            return getattr(queryset_class, name)(self, *args, **kwargs)

        return method

    # A subclass, because each method returns a new queryset of the same class.
    methods = {name: recording_method(name) for name in _RECORDED_METHODS}
    recording_class = type(queryset_class.__name__, (queryset_class,), methods)
    recording_queryset = queryset.all()
    recording_queryset.__class__ = recording_class
    filtered = run_backends(recording_queryset)
    was_recorded = type(filtered) is recording_class
    if was_recorded:
        filtered.__class__ = queryset_class
    if not was_recorded or may_have_gained_rows(filtered, queryset):
        uses += _uses_beyond(queryset, filtered)
    return filtered, uses


def _uses_beyond(source: AnyQuerySet, result: object) -> list[PathUse]:
    """Nothing records what a filter asks of a manager, so read that from the finished query."""
    if not isinstance(result, QuerySet):
        return []
    return added_uses(_uses_in_query(result.query), _uses_in_query(source.query))


def added_uses(uses: Iterable[PathUse], usual_uses: Iterable[PathUse]) -> list[PathUse]:
    """Return the uses that repeat none of the usual ones."""
    usual = list(usual_uses)
    return [use for use in uses if not any(use.repeats(other) for other in usual)]


def _uses_in_query(query: Any) -> Iterator[PathUse]:
    """Yield the columns that a query's WHERE clause compares, outside its subqueries."""
    for part in query.combined_queries:
        yield from _uses_in_query(part)
    for condition in query.where.leaves():
        if not hasattr(condition, "flatten"):
            continue  # raw SQL, or none()
        value = getattr(condition, "rhs", None)
        if hasattr(value, "resolve_expression"):
            value = None
        for column in condition.flatten():
            if isinstance(column, Col):
                yield PathUse(_path_to(query, column), value)


def _path_to(query: Any, column: Col) -> str:
    names = [column.target.attname]
    table = query.alias_map[column.alias]
    while table.parent_alias is not None:
        relation = table.join_field
        leads_to_parent_model = relation.concrete and relation.remote_field.parent_link
        if not leads_to_parent_model:
            names.insert(0, relation.name)
        table = query.alias_map[table.parent_alias]
    return "__".join(names)


def _uses_in(arguments: Iterable[object]) -> Iterator[PathUse]:
    """Yield the field paths that these arguments of a queryset method name."""
    for argument in arguments:
        if isinstance(argument, str):
            yield PathUse(argument)
        elif isinstance(argument, F):
            yield PathUse(argument.name)  # type: ignore[attr-defined]
        elif isinstance(argument, Q):
            yield from _uses_in_q(argument, is_negated=False)
        elif hasattr(argument, "get_source_expressions"):
            yield from _uses_in(argument.get_source_expressions())


def _uses_in_q(condition: Q, *, is_negated: bool) -> Iterator[PathUse]:
    is_negated = is_negated != condition.negated
    for child in condition.children:
        if isinstance(child, Q):
            yield from _uses_in_q(child, is_negated=is_negated)
            continue
        value: object = child
        if isinstance(child, tuple):
            lookup, value = child
            # A row was picked from narrowed choices, so no other row of the relation is read.
            path = f"{lookup}__{NOT_PRINTED}" if isinstance(value, Model) else lookup
            is_subquery = hasattr(value, "query")  # no two of those are equal
            yield PathUse(path, None if is_subquery else value, is_negated)
        if not isinstance(value, str):  # here a string is a value, not a path
            yield from _uses_in([value])


def _sorted_paths(
    model: type[Model], terms: Iterable[object], enclosing: tuple[type[Model], ...] = ()
) -> Iterator[str]:
    """Ordering by a relation sorts by the default ordering of the model that it leads to."""
    for use in _uses_in(terms):
        path = use.path.lstrip("-")
        yield path
        target = _model_at_end(model, path)
        if target is not None and target not in enclosing:
            inner_terms = target._meta.ordering or ()
            for inner_path in _sorted_paths(target, inner_terms, (*enclosing, target)):
                yield f"{path}__{inner_path}"


def _model_at_end(model: type[Model], path: str) -> type[Model] | None:
    for name in path.split("__"):
        relation = relation_in_lookup(model, name)
        if relation is None or relation.name != name:  # project_id is a plain column
            return None
        model = related_model(relation)
    return model


def hidden_uses(context: AccessorContext, shown: AnyQuerySet, uses: list[PathUse]) -> list[PathUse]:
    """Return the uses of paths that are hidden on some row of ``shown``."""
    paths = {use.path for use in uses}
    hidden = {path for path in paths if not may_compare_on_list(context, shown, path.split("__"))}
    return [use for use in uses if use.path in hidden]
