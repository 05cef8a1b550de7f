"""What a serializer shows: no hidden row, and no hidden field."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model, prefetch_related_objects
from django.db.models.manager import BaseManager
from rest_framework.relations import (
    HyperlinkedIdentityField,
    ManyRelatedField,
    SlugRelatedField,
    StringRelatedField,
)
from rest_framework.serializers import BaseSerializer

from goiter_authz._core.actions import VIEW
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._guards.field_access import may_read_on_row
from goiter_authz._guards.relation_choices import relation_named
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.rest_framework._request_action import (
    fields_for,
    is_let_through,
    model_behind,
    request_behind,
)


@contextmanager
def viewer(field: Any, rows: Sequence[Any]) -> Iterator[AccessorContext | None]:
    """One accessor_context serves a whole answer, and reads ahead for it. None if the guards are waived."""
    state = vars(field.root)
    if "_authz_viewer" in state:
        yield state["_authz_viewer"]
        return
    request = request_behind(field)
    accessor_context = state["_authz_viewer"] = request and AccessorContext(accessor_of(request))
    try:
        if accessor_context:
            _read_ahead(accessor_context, field, rows)
        yield accessor_context
    finally:
        del state["_authz_viewer"]


def _read_ahead(accessor_context: AccessorContext, serializer: Any, rows: Sequence[Any]) -> None:
    prefetch_objects(accessor_context, rows)
    single = getattr(serializer, "child", serializer)
    for field in (each for each in _fields(single).values() if not each.write_only):
        nests = isinstance(field, BaseSerializer | ManyRelatedField)
        for path in [field.source_attrs] if nests else [p[:-1] for p in sources(single, field)]:
            reached = rows
            for step in path:
                reached = _related(reached, step)
                prefetch_objects(accessor_context, reached)
            if reached and isinstance(field, BaseSerializer):
                _read_ahead(accessor_context, field, reached)


def _related(rows: Sequence[Any], name: str) -> list[Model]:
    stored = [row for row in rows if isinstance(row, Model) and not row._state.adding]
    if len({type(row) for row in stored}) != 1:
        return []
    if relation_named(type(stored[0]), name):
        prefetch_related_objects(stored, name)
    elif name not in vars(stored[0]):  # where Prefetch(to_attr=...) would have put them
        return []
    found = (getattr(row, name, None) for row in stored)
    return [each for value in found for each in _listed(value) if isinstance(each, Model)]


def _listed(value: Any) -> list[Any]:
    if isinstance(value, BaseManager):
        return list(value.all())
    return value if isinstance(value, list) else [value]


def _fields(serializer: Any) -> Mapping[str, Any]:
    return getattr(serializer, "fields", {})


def _is_ours(row: object) -> bool:
    return isinstance(row, Model) and is_registered(row.__class__)


def is_visible(accessor_context: AccessorContext, row: object, fields: FieldNames) -> bool:
    return not _is_ours(row) or evaluate(accessor_context, VIEW, row, None, fields).allowed


def show_many(field: Any, original: Any, data: Any) -> Any:
    """For a list of nested rows, or of keys."""
    rows = list(data.all() if isinstance(data, BaseManager) else data)
    relation = getattr(field, "child_relation", None)
    shows_keys = relation and relation.use_pk_only_optimization()
    fields = fields_for(field) if relation is None else ANY_FIELD if shows_keys else ()
    with viewer(field, rows) as accessor_context:
        if accessor_context is None:
            return original(rows)
        prefetch_objects(accessor_context, rows)
        return original([row for row in rows if is_visible(accessor_context, row, fields)])


def show_one(serializer: Any, original: Any, row: Any) -> Any:
    with viewer(serializer, [row]) as accessor_context:
        if accessor_context is None or is_let_through(serializer, row):
            return original(row)
        if not isinstance(row, Model):
            _require_own_input(serializer)
            return original(row)
        is_top = serializer.root in (serializer, serializer.parent) and not serializer.field_name
        if not is_visible(accessor_context, row, fields_for(serializer)):
            return _receipt(serializer, original, row) if is_top else None
        data, fields = original(row), _fields(serializer)
        is_whole = is_visible(accessor_context, row, ())
        if not isinstance(data, Mapping):
            return data if is_whole else None

        def is_shown(key: str) -> bool:
            if (
                key not in fields
            ):  # an override of to_representation() made it, out of who knows what
                return is_whole
            paths = [p for p in sources(serializer, fields[key]) if len(p) > 1 or not is_whole]
            return all(may_read_on_row(accessor_context, row, path) for path in paths)

        return {key: value for key, value in data.items() if is_shown(key)}


def _receipt(serializer: Any, original: Any, row: Model) -> dict[str, Any]:
    """Whoever has just written a row that they may not view is told its key, and no more."""
    if not hasattr(serializer.root, "initial_data"):
        return {}
    keys = (["pk"], [row._meta.pk.name])
    names = [name for name, field in _fields(serializer).items() if field.source_attrs in keys]
    return {name: value for name, value in original(row).items() if name in names}


def _require_own_input(serializer: Any) -> None:
    model = model_behind(serializer)
    is_input = hasattr(serializer.root, "initial_data")
    if model and is_registered(model) and fields_for(serializer) and not is_input:
        raise ImproperlyConfigured(
            f"{type(serializer).__name__} can hide fields only of model instances. Do not give it "
            "the rows of values()."
        )


def sources(serializer: Any, field: Any) -> list[list[str]]:
    """The paths that a serializer field reads. An empty one could be made of any field."""
    declared = getattr(getattr(serializer, "Meta", None), "authz_sources", {})
    if field.field_name in declared:
        return [each.split(".") for each in declared[field.field_name]]
    if isinstance(field, HyperlinkedIdentityField):
        return [[field.lookup_field]]
    if isinstance(field, StringRelatedField):
        return [[*field.source_attrs, ""]]
    if isinstance(field, SlugRelatedField) and (field.read_only or "__" in str(field.slug_field)):
        return [[*field.source_attrs, *str(field.slug_field).split("__")]]
    is_guarded_itself = isinstance(field, BaseSerializer) or hasattr(field, "_reads_no_field")
    return [] if is_guarded_itself and not field.source_attrs else [field.source_attrs]
