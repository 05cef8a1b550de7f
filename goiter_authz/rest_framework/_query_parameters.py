"""Ordering, search and filter parameters must not reveal what the answer hides."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from typing import Any

from django.db.models import F, Q, QuerySet
from django.http import QueryDict
from rest_framework.exceptions import APIException
from rest_framework.request import override_method

from goiter_authz._core.actions import VIEW
from goiter_authz._core.registry import get_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._guards.field_access import may_read_on_list
from goiter_authz._guards.relation_choices import offered_choices, relation_named
from goiter_authz._tenancy.request import accessor_of

_RECORDED = ("filter", "exclude", "order_by", "annotate", "alias", "distinct")


def _paths(items: Iterable[Any]) -> Iterator[str]:
    for item in items:
        if isinstance(item, str):
            yield item
        elif isinstance(item, F):
            yield item.name  # type: ignore[attr-defined]
        elif isinstance(item, Q):
            for child in item.children:
                key, value = child if isinstance(child, tuple) else (None, child)
                yield from _paths([key, None if isinstance(value, str) else value])
        elif hasattr(item, "get_source_expressions"):
            yield from _paths(item.get_source_expressions())


def recorded(run: Callable[[Any], Any], queryset: QuerySet[Any]) -> tuple[Any, Counter[str]]:
    """What the backends make of a queryset, and the paths that they named, whatever they are."""
    cls, seen = type(queryset), Counter[str]()

    def recording(name: str) -> Callable[..., Any]:
        def method(self: Any, *args: Any, **kwargs: Any) -> Any:
            is_test = name in _RECORDED[:2]
            seen.update(_paths([*args, *([Q(**kwargs)] if is_test else kwargs.values())]))
            return getattr(cls, name)(self, *args, **kwargs)

        return method

    probe = queryset.all()
    probe.__class__ = type(cls.__name__, (cls,), {name: recording(name) for name in _RECORDED})
    result = run(probe)
    if type(result) is type(probe):
        result.__class__ = cls
    return result, seen


def reveal(
    view: Any,
    run: Callable[[Any], Any],
    queryset: QuerySet[Any],
    seen: Counter[str],
    shown: QuerySet[Any],
) -> bool:
    """Did the request's parameters name a field that is hidden on some row?"""
    accessor_context = AccessorContext(accessor_of(view.request))
    hidden = {
        path
        for path in seen
        if not may_read_on_list(accessor_context, shown, path.lstrip("-").split("__"))
    }
    if not hidden:
        return False
    # What the view does of its own accord, such as its default order, is not the caller's doing.
    with override_method(view, view.request, view.request.method) as bare:
        bare._request = copy(bare._request)
        bare._request.GET = QueryDict()
        try:
            seen = seen - recorded(run, queryset)[1]
        except APIException:
            return True
    return not hidden.isdisjoint(seen)


def with_scoped_choices(backend: Any) -> Any:
    """django-filter's forms would offer, and confirm, every tenant's rows."""
    if not hasattr(backend, "get_filterset"):
        return backend

    def get_filterset(self: Any, request: Any, queryset: Any, view: Any) -> Any:
        filterset = backend.get_filterset(self, request, queryset, view)
        accessor_context = AccessorContext(accessor_of(request))
        for name, field in filterset.form.fields.items() if filterset else ():
            if getattr(field, "queryset", None) is not None and name in filterset.filters:
                path = filterset.filters[name].field_name
                used = _used(accessor_context, queryset.model, path)
                field.queryset = offered_choices(accessor_context, field.queryset, None, path, used)
        return filterset

    return type(backend.__name__, (backend,), {"get_filterset": get_filterset})


def _used(accessor_context: AccessorContext, model: Any, name: str) -> Any:
    """The values that the accessor can read in the rows."""
    config = get_model_config(model)
    if config is None or name not in config.field_names or not relation_named(model, name):
        return ()
    readable = permitted_filter(accessor_context, VIEW, model, (name,), optimistic=True)
    return QuerySet(model).filter(readable).values(f"{config.field_names[name]}__pk")
