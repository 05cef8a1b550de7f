"""Ordering, search and filter parameters must not reveal what the response hides.

Filtering or sorting by a hidden field tells its value as surely as showing it. A backend can map
parameters to fields in any way, so the guard watches what the backends do to the queryset.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from typing import TYPE_CHECKING, Any, TypeAlias

from django.db.models import F, Model, Q, QuerySet
from django.http import QueryDict
from rest_framework.exceptions import APIException
from rest_framework.request import Request, override_method

from goiter_authz._core.actions import VIEW
from goiter_authz._core.model_config import get_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._guards.field_access import may_compare_on_list
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.read_guard import NOT_PRINTED, ReadGuard
from goiter_authz._guards.relation_choices import offered_choices
from goiter_authz._guards.relations import related_model, relation_in_lookup, relation_named
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz._tenancy.request import accessor_of

if TYPE_CHECKING:  # DRF imports our classes while it defines APIView, if its settings name them
    from rest_framework.views import APIView

# A view's own filter_queryset().
RunBackends: TypeAlias = "Callable[[AnyQuerySet], AnyQuerySet]"

# In these the names of keyword arguments are lookups. In the others, only their values count.
_LOOKUP_METHODS = ("filter", "exclude")
_RECORDED_METHODS = (*_LOOKUP_METHODS, "order_by", "annotate", "alias", "distinct")


def filter_and_record_paths(
    run_backends: RunBackends, queryset: AnyQuerySet
) -> tuple[AnyQuerySet, Counter[str]]:
    """Run the backends. Return their result, and how often they named each path."""
    queryset_class = type(queryset)
    named_paths: Counter[str] = Counter()

    def recording_method(name: str) -> Callable[..., object]:
        def method(self: AnyQuerySet, *args: Any, **kwargs: Any) -> object:
            if name == "order_by":
                named_paths.update(_sorted_paths(self.model, args))
            else:
                named_paths.update(_paths_in(args))
            if name in _LOOKUP_METHODS:
                named_paths.update(_paths_in([Q(**kwargs)]))
            else:
                named_paths.update(_paths_in(kwargs.values()))
            return getattr(queryset_class, name)(self, *args, **kwargs)

        return method

    # A subclass, because each method returns a new queryset of the same class.
    methods = {name: recording_method(name) for name in _RECORDED_METHODS}
    recording_class = type(queryset_class.__name__, (queryset_class,), methods)
    recording_queryset = queryset.all()
    recording_queryset.__class__ = recording_class
    filtered = run_backends(recording_queryset)
    if type(filtered) is recording_class:
        filtered.__class__ = queryset_class
    return filtered, named_paths


def _paths_in(arguments: Iterable[object]) -> Iterator[str]:
    """Yield the field paths that these arguments of a queryset method name."""
    for argument in arguments:
        if isinstance(argument, str):
            yield argument
        elif isinstance(argument, F):
            yield argument.name  # type: ignore[attr-defined]
        elif isinstance(argument, Q):
            yield from _paths_in_q(argument)
        elif hasattr(argument, "get_source_expressions"):
            yield from _paths_in(argument.get_source_expressions())


def _paths_in_q(condition: Q) -> Iterator[str]:
    for child in condition.children:
        value: object = child
        if isinstance(child, tuple):
            lookup, value = child
            # A row was picked from narrowed choices, so no other row of the relation is read.
            yield f"{lookup}__{NOT_PRINTED}" if isinstance(value, Model) else lookup
        if not isinstance(value, str):  # here a string is a value, not a path
            yield from _paths_in([value])


def _sorted_paths(
    model: type[Model], terms: Iterable[object], enclosing: tuple[type[Model], ...] = ()
) -> Iterator[str]:
    """Ordering by a relation sorts by the default ordering of the model that it leads to."""
    for term in _paths_in(terms):
        path = term.lstrip("-")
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


def parameters_name_hidden_field(
    view: APIView,
    run_backends: RunBackends,
    queryset: AnyQuerySet,
    named_paths: Counter[str],
    shown: AnyQuerySet,
) -> bool:
    """Did the request's parameters name a field that is hidden on some row of ``shown``?"""
    context = AccessorContext(accessor_of(view.request))
    hidden_paths = {
        path for path in named_paths if not may_compare_on_list(context, shown, path.split("__"))
    }
    if not hidden_paths:
        return False
    # What the view does of its own accord, such as its default order, is not the caller's doing.
    # So run the backends again with no parameters, and compare.
    with override_method(view, view.request, str(view.request.method)) as bare_request:
        bare_request._request = copy(bare_request._request)
        bare_request._request.GET = QueryDict()
        try:
            _filtered, default_paths = filter_and_record_paths(run_backends, queryset)
        except APIException:
            return True
    return any(named_paths[path] > default_paths[path] for path in hidden_paths)


def with_narrowed_choices(backend: Any) -> Any:
    """Return a django-filter backend whose forms do not offer, and confirm, every tenant's rows.

    Any other backend class is returned as it is.
    """
    if not hasattr(backend, "get_filterset"):
        return backend

    def get_filterset(self: object, request: Request, queryset: AnyQuerySet, view: APIView) -> Any:
        filterset = backend.get_filterset(self, request, queryset, view)
        if filterset:
            _narrow_filterset(AccessorContext(accessor_of(request)), filterset, queryset.model)
        return filterset

    return type(backend.__name__, (backend,), {"get_filterset": get_filterset})


def _narrow_filterset(context: AccessorContext, filterset: Any, model: type[Model]) -> None:
    for name, field in filterset.form.fields.items():
        if getattr(field, "queryset", None) is None or name not in filterset.filters:
            continue
        path = filterset.filters[name].field_name
        readable_keys = _readable_keys(context, model, path)
        field.queryset = offered_choices(context, field.queryset, None, path, readable_keys)
        _hide_labels(context, field)


def _hide_labels(context: AccessorContext, field: Any) -> None:
    """A key that can be read in the rows is a choice, even if its row may not be viewed."""
    read_guard = ReadGuard(context, calls_methods=False)
    has_read_ahead = False

    def label_from_instance(original: Callable[[Model], object], row: Model) -> object:
        nonlocal has_read_ahead
        if not has_read_ahead:  # only now, since most requests draw no form
            read_guard.read_ahead(list(field.queryset.all()), ())
            has_read_ahead = True
        return read_guard.label(row, original)

    wrap_method(field, "label_from_instance", label_from_instance)


def _readable_keys(context: AccessorContext, model: type[Model], name: str) -> Iterable[object]:
    """Return the keys in a relation that the accessor can read in the rows anyway."""
    config = get_model_config(model)
    relation = relation_named(model, name)
    if config is None or name not in config.field_names or relation is None:
        return ()
    if relation.many_to_many:
        return ()  # a list leaves out the keys of its hidden members
    readable = permitted_filter(context, VIEW, model, (name,), optimistic=True)
    return QuerySet(model).filter(readable).values(f"{config.field_names[name]}__pk")
