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
from goiter_authz._core.registry import entry_for, is_guarded
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.api import denied
from goiter_authz._engine.checks import evaluate as check
from goiter_authz._engine.lists import list_objects as lists
from goiter_authz._guards import field_access as reading
from goiter_authz._guards import relation_choices as choices
from goiter_authz._guards.forms import as_fields
from goiter_authz._guards.writes import owners as owning
from goiter_authz._guards.writes import write_guard as saving
from goiter_authz._tenancy import current_scope as current
from goiter_authz.rest_framework._request_action import (
    asked,
    fields_for,
    is_let_through,
    model_behind,
    request_behind,
)
from goiter_authz.rest_framework._serializer_output import is_visible, sources


def _inquiry(serializer: Any) -> Inquiry | None:
    request = request_behind(serializer)
    return Inquiry(current.accessor_of(request)) if request else None


def _stored(serializer: Any) -> Model | None:
    row = serializer.instance
    return (
        row if isinstance(row, Model) and is_guarded(type(row)) and not row._state.adding else None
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
    inquiry = _inquiry(serializer)
    if not inquiry or (vars(field).get("_authz_reading") and choices.names_an_owner(model, name)):
        return queryset
    row = _stored(serializer)
    if model is None and row:
        model = type(row)
    # A list would name its hidden members, and they are kept in any case.
    shows = row and not hasattr(field, "child_relation") and reading.on_row(inquiry, row, [name])
    return choices.offered(
        inquiry, queryset, model, name, choices.current_values(row, name) if shows else ()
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


def _may_change(inquiry: Inquiry, serializer: Any, row: Model, field: Any) -> bool:
    name = _target(field)
    if is_let_through(serializer, row):
        return True
    if isinstance(field, BaseSerializer) and not field.source_attrs:
        return all(_may_change(inquiry, serializer, row, each) for each in _writable(field))
    fields = as_fields(type(row), [name])
    view, request = serializer.context.get("view"), serializer.context["request"]
    question = view and asked(view, request.method)
    if not fields and question and question.custom:
        return True  # an argument of that action, which was checked under its own name
    return check.judge(inquiry, CHANGE, row, None, fields).allowed


def validated(serializer: Any, original: Any, data: Any) -> Any:
    if not (inquiry := _inquiry(serializer)) or not isinstance(data, Mapping):
        return original(data)
    row, model = _stored(serializer), model_behind(serializer)
    locked = [
        f for f in _writable(serializer) if row and not _may_change(inquiry, serializer, row, f)
    ]
    entry = entry_for(model) if model else None
    claimed = entry and not row and inquiry.user and owning.claimed_field(entry)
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
    if any(not reading.on_row(inquiry, row, f.source_attrs) for f in locked if f in given):
        raise denied(inquiry.accessor, CHANGE, row)
    values = original(data)
    if row and isinstance(values, dict):
        for field in locked:
            name = _target(field)
            if field in given and (name not in values or not _is_same(row, name, values[name])):
                raise denied(inquiry.accessor, CHANGE, row)
            values.pop(name, None)
        _keep_hidden_members(inquiry, row, values)
    if model and entry:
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
        relation = choices.relation_named(row if isinstance(row, type) else type(row), name)
        if not relation or not is_guarded(relation.related_model) or not isinstance(value, list):
            continue
        if all(isinstance(each, Model) for each in value):
            yield name, relation, set() if isinstance(row, type) else set(getattr(row, name).all())


def _keep_hidden_members(inquiry: Inquiry, row: Model, values: dict[str, Any]) -> None:
    for name, _relation, before in list(_members(row, values)):
        check.load(inquiry, before)
        values[name] += [each for each in before if not is_visible(inquiry, each, ANY_FIELD)]


def offer_fields(serializer: Any, row: Model | None) -> None:
    """Make a form, or an answer to OPTIONS, offer just what would be accepted."""
    serializer = getattr(serializer, "child", serializer)
    inquiry, model = _inquiry(serializer), model_behind(serializer)
    if not inquiry or not model or not is_guarded(model):
        return
    for field in _writable(serializer):
        if row:
            paths = sources(serializer, field)
            field.read_only = not _may_change(inquiry, serializer, row, field) or not (
                field.write_only or all(reading.on_row(inquiry, row, each) for each in paths)
            )
        elif reading.limits_fields(inquiry, model):
            names: Any = as_fields(model, [_target(field)])
            field.read_only = not lists.can_any(inquiry, ADD, model, None, fields=tuple(names))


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
    inquiry = Inquiry(writes.accessor)
    check.load(inquiry, rows)
    for row in rows:
        if isinstance(row, Model) and is_guarded(type(row)):
            if not check.judge(
                inquiry, CHANGE, row, None, _written_fields(serializer.child)
            ).allowed:
                raise denied(inquiry.accessor, CHANGE, row)
            writes.cleared(row)


def _clear_reverse_members(writes: saving.Writes, serializer: Any) -> None:
    """Setting ``account.projects`` changes each project, by ``update()`` and with no signal."""
    single = getattr(serializer, "child", serializer)
    row = single.instance if isinstance(single.instance, Model) else model_behind(single)
    data, inquiry = serializer.validated_data, Inquiry(writes.accessor)
    for values in (data if isinstance(data, list) else [data]) if row else ():
        for name, relation, before in _members(row, values):
            for each in () if relation.concrete else before ^ set(values[name]):
                if not check.judge(inquiry, CHANGE, each, None, [relation.field.name]).allowed:
                    raise denied(inquiry.accessor, CHANGE, each)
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
