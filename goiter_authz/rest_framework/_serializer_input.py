"""What a serializer accepts and offers: no forbidden field, and no hidden row as a relation."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from django.db.models import Model
from django.utils.translation import gettext as _
from rest_framework.exceptions import ValidationError
from rest_framework.fields import HiddenField
from rest_framework.serializers import BaseSerializer, as_serializer_error

from goiter_authz._core.actions import ADD, CHANGE
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.registry import get_model_config, is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.lists.list_objects import is_allowed_on_any
from goiter_authz._engine.refusals import refusal
from goiter_authz._guards.field_access import limits_fields, may_read_on_row
from goiter_authz._guards.forms import as_fields
from goiter_authz._guards.relation_choices import (
    current_values,
    names_an_owner,
    offered_choices,
    relation_named,
)
from goiter_authz._guards.writes import owners as owning
from goiter_authz._guards.writes import write_guard as saving
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.rest_framework._request_action import (
    asked,
    fields_for,
    is_let_through,
    model_behind,
    request_behind,
)
from goiter_authz.rest_framework._serializer_output import is_visible, sources


def _accessor_context(serializer: Any) -> AccessorContext | None:
    request = request_behind(serializer)
    return AccessorContext(accessor_of(request)) if request else None


def _stored(serializer: Any) -> Model | None:
    row = serializer.instance
    return (
        row
        if isinstance(row, Model) and is_registered(type(row)) and not row._state.adding
        else None
    )


def _writable(serializer: Any) -> list[Any]:
    fields = getattr(serializer, "fields", {}).values()
    return [field for field in fields if not field.read_only and not isinstance(field, HiddenField)]


def _target(field: Any) -> str:
    return str(field.source_attrs[0] if field.source_attrs else field.field_name)


# Relations


def offered(serializer: Any, field: Any, original: Any) -> Any:
    queryset = original()
    if queryset is None or "request" not in serializer.context:
        return queryset  # a schema is being drawn up
    model, name = model_behind(serializer), _target(field)
    accessor_context = _accessor_context(serializer)
    if not accessor_context or (vars(field).get("_authz_reading") and names_an_owner(model, name)):
        return queryset
    row = _stored(serializer)
    if model is None and row:
        model = type(row)
    # A list would name its hidden members, and they are kept in any case.
    shows = (
        row
        and not hasattr(field, "child_relation")
        and may_read_on_row(accessor_context, row, [name])
    )
    return offered_choices(
        accessor_context, queryset, model, name, current_values(row, name) if shows else ()
    )


def looked_up(field: Any, original: Any, data: Any) -> Any:
    if not (isinstance(data, str) and "\0" in data):  # PostgreSQL would raise
        field._authz_reading = True
        try:
            return original(data)
        except OverflowError:
            pass
        finally:
            field._authz_reading = False
    raise ValidationError(_("Invalid value."), "invalid")


# Fields


def _may_change(accessor_context: AccessorContext, serializer: Any, row: Model, field: Any) -> bool:
    name = _target(field)
    if is_let_through(serializer, row):
        return True
    if isinstance(field, BaseSerializer) and not field.source_attrs:
        return all(
            _may_change(accessor_context, serializer, row, each) for each in _writable(field)
        )
    fields = as_fields(type(row), [name])
    view, request = serializer.context.get("view"), serializer.context["request"]
    question = view and asked(view, request.method)
    if not fields and question and question.custom:
        return True  # an argument of that action, which was checked under its own name
    return evaluate(accessor_context, CHANGE, row, None, fields).allowed


def validated(serializer: Any, original: Any, data: Any) -> Any:
    if not (accessor_context := _accessor_context(serializer)) or not isinstance(data, Mapping):
        return original(data)
    row, model = _stored(serializer), model_behind(serializer)
    locked = [
        f
        for f in _writable(serializer)
        if row and not _may_change(accessor_context, serializer, row, f)
    ]
    config = get_model_config(model) if model else None
    claimed = config and not row and accessor_context.identity.user and owning.claimed_field(config)
    for field in _writable(serializer):
        if field in locked or (claimed and _target(field) == claimed.name):
            field.required = False
    given = [
        field
        for field in _writable(serializer)
        if any(
            key.partition(".")[0].partition("[")[0] == field.field_name for key in map(str, data)
        )
    ]
    # Before validation, whose errors could tell of a hidden value.
    if any(
        not may_read_on_row(accessor_context, row, f.source_attrs) for f in locked if f in given
    ):
        raise refusal(accessor_context.accessor, CHANGE, row)
    values = original(data)
    if row and isinstance(values, dict):
        for field in locked:
            name = _target(field)
            if field in given and (name not in values or not _is_same(row, name, values[name])):
                raise refusal(accessor_context.accessor, CHANGE, row)
            values.pop(name, None)
        _keep_hidden_members(accessor_context, row, values)
    if model and config:
        written = vars(serializer).setdefault("_authz_written", set())
        written.update(_target(field) for field in given if field not in locked)
        saving.limit_to(model, _written_fields(serializer))
    return values


def _is_same(row: Model, name: str, value: Any) -> bool:
    before = getattr(row, name, None)
    if hasattr(before, "all") and isinstance(value, list):
        return all(isinstance(each, Model) for each in value) and set(before.all()) == set(value)  # type: ignore[union-attr]
    return bool(before == value)


def _members(row: object, values: Mapping[str, Any]) -> Iterator[tuple[str, Any, set[Model]]]:
    """The to-many relations to guarded models that are being set, each with its stored members."""
    for name, value in values.items():
        relation = relation_named(row if isinstance(row, type) else type(row), name)
        if not relation or not is_registered(relation.related_model) or not isinstance(value, list):
            continue
        if all(isinstance(each, Model) for each in value):
            yield name, relation, set() if isinstance(row, type) else set(getattr(row, name).all())


def _keep_hidden_members(
    accessor_context: AccessorContext, row: Model, values: dict[str, Any]
) -> None:
    for name, _relation, before in list(_members(row, values)):
        prefetch_objects(accessor_context, before)
        values[name] += [
            each for each in before if not is_visible(accessor_context, each, ANY_FIELD)
        ]


def offer_fields(serializer: Any, row: Model | None) -> None:
    """Make a form, or an answer to OPTIONS, offer just what would be accepted."""
    serializer = getattr(serializer, "child", serializer)
    accessor_context, model = _accessor_context(serializer), model_behind(serializer)
    if not accessor_context or not model or not is_registered(model):
        return
    for field in _writable(serializer):
        if row:
            paths = sources(serializer, field)
            field.read_only = not _may_change(accessor_context, serializer, row, field) or not (
                field.write_only
                or all(may_read_on_row(accessor_context, row, each) for each in paths)
            )
        elif limits_fields(accessor_context, model):
            names: Any = as_fields(model, [_target(field)])
            field.read_only = not is_allowed_on_any(
                accessor_context, ADD, model, None, fields=tuple(names)
            )


# Saving


@contextmanager
def writing(
    request: Any, models: dict[type[Model], FieldNames], cleared: list[Model]
) -> Iterator[saving.Writes]:
    try:
        with saving.on_behalf_of(request, models) as writes:
            for obj in cleared:
                writes.cleared(obj)
            yield writes
    except saving.Misplaced as error:
        raise ValidationError(as_serializer_error(error)) from None


def saved(serializer: Any, original: Callable[..., Any], **kwargs: Any) -> Any:
    if (request := request_behind(serializer)) is None:
        return original(**kwargs)
    watch = getattr(serializer.context.get("view"), "_authz_watch", None)
    is_new = serializer.instance is None
    with writing(request, dict(_written(serializer)), watch.checked if watch else []) as writes:
        _clear_list(writes, serializer)
        _clear_reverse_members(writes, serializer)
        result = original(**kwargs)
        if is_new:
            writes.created(result if isinstance(result, list | tuple) else [result])
        return result


def _clear_list(writes: saving.Writes, serializer: Any) -> None:
    """A list's own update() is likely to use ``bulk_update``, which sends no signal."""
    rows = list(serializer.instance or ()) if hasattr(serializer, "child") else []
    accessor_context = AccessorContext(writes.accessor)
    prefetch_objects(accessor_context, rows)
    for row in rows:
        if isinstance(row, Model) and is_registered(type(row)):
            if not evaluate(
                accessor_context, CHANGE, row, None, _written_fields(serializer.child)
            ).allowed:
                raise refusal(accessor_context.accessor, CHANGE, row)
            writes.cleared(row)


def _clear_reverse_members(writes: saving.Writes, serializer: Any) -> None:
    """Setting ``account.projects`` changes each project, by ``update()`` and with no signal."""
    single = getattr(serializer, "child", serializer)
    row = single.instance if isinstance(single.instance, Model) else model_behind(single)
    data, accessor_context = serializer.validated_data, AccessorContext(writes.accessor)
    for values in (data if isinstance(data, list) else [data]) if row else ():
        for name, relation, before in _members(row, values):
            for each in () if relation.concrete else before ^ set(values[name]):
                if not evaluate(
                    accessor_context, CHANGE, each, None, [relation.field.name]
                ).allowed:
                    raise refusal(accessor_context.accessor, CHANGE, each)
                writes.cleared(each)


def _written_fields(serializer: Any) -> FieldNames:
    model, names = model_behind(serializer), vars(serializer).get("_authz_written")
    if model is None or names is None or not fields_for(serializer):
        return ()
    return as_fields(model, names)


def _written(serializer: Any) -> Iterator[tuple[type[Model], FieldNames]]:
    """The models that a serializer, and those nested in it, can write."""
    serializer = getattr(serializer, "child", serializer)
    for field in _writable(serializer):
        if isinstance(field, BaseSerializer):
            yield from _written(field)
    if model := model_behind(serializer):
        yield model, _written_fields(serializer)
