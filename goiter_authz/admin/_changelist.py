"""Keeps a host's list page off the fields and related rows that its reader may not see."""

from typing import Any

from django.contrib.admin import filters
from django.contrib.admin.utils import get_model_from_relation

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._guards.field_access import may_read_on_list
from goiter_authz._guards.relation_choices import offered_choices
from goiter_authz.models._references import unfiltered

# They show no field but what names the row.
_ALWAYS = ("__str__", "action_checkbox", "tree_actions", "indented_title")


def is_readable(model_admin: Any, request: Any, name: object) -> bool:
    """On every row of the list. Anything but a field's name could be made of any field."""
    if name in _ALWAYS:
        return True
    accessor_context, path = (
        AccessorContext(request.user),
        name.lstrip("^=@") if isinstance(name, str) else "",
    )
    if accessor_context.forced_decision:
        return True
    return accessor_context.snapshot.cache.get_or_read(
        ("readable", accessor_context.identity.cache_key, model_admin, path),
        lambda: may_read_on_list(
            accessor_context, model_admin.get_queryset(request), path.split("__")
        ),
    )


def readable(model_admin: Any, original: Any, request: Any) -> list[Any]:
    """For columns, search fields and filters."""
    return [
        each
        for each in original(request)
        if is_readable(model_admin, request, each[0] if isinstance(each, list | tuple) else each)
    ]


def columns(model_admin: Any, original: Any, request: Any) -> list[Any]:
    return readable(model_admin, original, request) or ["__str__"]


def links(original: Any, request: Any, list_display: Any) -> Any:
    found = original(request, list_display)
    return found and ([each for each in found if each in list_display] or list(list_display)[:1])


def lookup_allowed(model_admin: Any, original: Any, lookup: str, value: Any, request: Any) -> bool:
    return bool(original(lookup, value, request)) and is_readable(model_admin, request, lookup)


def guarded(model_admin: Any, original: Any, request: Any) -> Any:
    changelist, accessor_context = original(request), AccessorContext(request.user)
    if changelist.date_hierarchy and not is_readable(
        model_admin, request, changelist.date_hierarchy
    ):
        changelist.date_hierarchy = None
    for spec in changelist.filter_specs if not accessor_context.forced_decision else ():
        if isinstance(spec, filters.RelatedFieldListFilter | filters.AllValuesFieldListFilter):
            spec.lookup_choices = _choices(
                accessor_context, spec, model_admin.get_queryset(request)
            )
    if changelist.list_editable:
        prefetch_objects(accessor_context, changelist.result_list)
    return changelist


def _choices(accessor_context: AccessorContext, spec: Any, shown: Any) -> Any:
    used = shown.order_by().values(spec.field_path)
    if isinstance(spec, filters.AllValuesFieldListFilter):
        return used.order_by(spec.field_path).distinct().values_list(spec.field_path, flat=True)
    model = get_model_from_relation(spec.field)
    key = spec.field.target_field.attname if spec.field.concrete else "pk"
    current = (
        ()
        if spec.field.many_to_many or not spec.field.concrete
        else shown.values(f"{spec.field_path}__pk")
    )
    allowed = set(
        offered_choices(accessor_context, unfiltered(model), None, "", current).values_list(
            key, flat=True
        )
    )
    return [choice for choice in spec.lookup_choices if choice[0] in allowed]
