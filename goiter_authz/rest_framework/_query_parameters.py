"""Ordering, search and filter parameters must not reveal what the response hides.

Filtering or sorting by a hidden field tells its value as surely as showing it. A backend can map
parameters to fields in any way, so the guard watches what the backends do to the queryset.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from copy import copy
from typing import TYPE_CHECKING, Any

from django.db.models import Model, QuerySet
from django.http import QueryDict
from rest_framework.exceptions import APIException
from rest_framework.request import Request, override_method

from goiter_authz._core.actions import VIEW
from goiter_authz._core.model_config import get_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._guards.choice_aliases import is_picked_by_key
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.query_paths import (
    PathUse,
    RunBackends,
    filter_and_record_paths,
    hidden_uses,
)
from goiter_authz._guards.read_guard import ReadGuard
from goiter_authz._guards.relation_choices import offered_choices
from goiter_authz._guards.relations import relation_named
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz._tenancy.request import accessor_of

if TYPE_CHECKING:  # DRF imports our classes while it defines APIView, if its settings name them
    from rest_framework.views import APIView


def parameters_name_hidden_field(
    view: APIView,
    run_backends: RunBackends,
    queryset: AnyQuerySet,
    uses: list[PathUse],
    shown: AnyQuerySet,
) -> bool:
    """Did the request's parameters name a field that is hidden on some row of ``shown``?"""
    context = AccessorContext(accessor_of(view.request))
    hidden = hidden_uses(context, shown, uses)
    if not hidden:
        return False
    # What the view does of its own accord, such as its default order, is not the caller's doing.
    # So run the backends again with no parameters, and compare.
    with override_method(view, view.request, str(view.request.method)) as bare_request:
        bare_request._request = copy(bare_request._request)
        bare_request._request.GET = QueryDict()
        try:
            _filtered, default_uses = filter_and_record_paths(run_backends, queryset)
        except APIException:
            return True
    for use in hidden:
        default_use = next((other for other in default_uses if use.repeats(other)), None)
        if default_use is None:
            return True
        default_uses.remove(default_use)
    return False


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
        readable_keys: Iterable[object] = ()
        if is_picked_by_key(field, relation_named(model, path)):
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
