"""Tells the write guard which models, and which of their fields, a request's input can write."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

from django.db.models import ForeignObjectRel, ManyToManyField, ManyToManyRel, Model
from rest_framework.serializers import BaseSerializer

from goiter_authz._core.actions import CHANGE
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.model_config import get_model_config
from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.field_access import fields_to_check
from goiter_authz._guards.relations import related_model, relation_named
from goiter_authz._guards.type_aliases import Relation
from goiter_authz._guards.writes.write_guard import WriteGuard, join_fields
from goiter_authz.rest_framework._serializer_input import InputGuard
from goiter_authz.rest_framework._serializer_introspection import (
    SerializerField,
    delegates_of,
    innermost_field,
    is_waived_object,
    required_fields,
    serializer_model,
    view_state_of,
    writable_fields,
    written_attribute,
)

# Stands among the names for input that could set any field.
_UNKNOWN = ""


@dataclass
class _DeclaredFields:
    """Attached to a write guard, since several serializers of one request can write one model."""

    by_base_model: dict[type[Model], FieldNames] = field(default_factory=dict)


@dataclass
class _Input:
    """Some attributes that one serializer's input sets on rows of a model."""

    model: type[Model]
    names: set[str]
    checked_row: Model | None = None  # the row whose field limits it was held to


def watch_driven_models(write_guard: WriteGuard, serializer: SerializerField) -> None:
    """Have the writes judged that a serializer's input could lead to. All fields are needed."""
    for model in _DrivenModels(serializer).models:
        write_guard.watch(model)


def declare_driven_fields(write_guard: WriteGuard, serializer: SerializerField) -> None:
    """Once the input is validated, also say which fields it sets."""
    driven = _DrivenModels(serializer)
    for model in driven.models:
        write_guard.watch(model)
    for relation in driven.reverse_keys:
        write_guard.accept_unchanged_key(relation.field)

    declared = attached(write_guard, _DeclaredFields) or _DeclaredFields()
    attach(write_guard, declared)
    for model, names in driven.names_by_model.items():
        config = get_model_config(model)
        if config is None:
            continue
        earlier = declared.by_base_model.get(config.base_model, ANY_FIELD)
        fields = join_fields(earlier, fields_to_check(model, names))
        declared.by_base_model[config.base_model] = fields
        write_guard.declare_model_fields(model, fields)
    _declare_unchecked_input(write_guard, serializer, driven)


def _declare_unchecked_input(
    write_guard: WriteGuard, serializer: SerializerField, driven: _DrivenModels
) -> None:
    """A serializer keeps only its own instance to the field limits.

    The input of a nested one, or of one that was given no instance, can end up in the request's row
    as well.
    """
    state = view_state_of(serializer)
    if state is None or state.action != CHANGE:
        return  # any other action was checked under its own name, which has no field limits
    for row in state.checked_objects:
        config = get_model_config(row.__class__)
        if config is None or is_waived_object(serializer, row):
            continue
        for given in driven.inputs:
            given_config = get_model_config(given.model)
            if given_config is None or given_config.base_model is not config.base_model:
                continue
            if given.checked_row != row:
                write_guard.declare_unchecked_input(row, fields_to_check(given.model, given.names))


class _DrivenModels:
    """Walks the writable fields of a serializer, and of all that it nests."""

    def __init__(self, serializer: SerializerField) -> None:
        self.models: set[type[Model]] = set()
        self.names_by_model: dict[type[Model], set[str]] = defaultdict(set)
        self.inputs: list[_Input] = []
        self.reverse_keys: list[ForeignObjectRel] = []  # whose rows are set by a list of keys
        self._enclosing_classes: list[type] = []

        item = innermost_field(serializer)
        instance = getattr(item, "instance", None)
        row = instance if isinstance(instance, Model) else None
        view_queryset = getattr(serializer.context.get("view"), "queryset", None)
        model = getattr(view_queryset, "model", None) if row is None else row.__class__
        self._visit_serializer(item, model, row, is_given=True)

    def _visit_serializer(
        self,
        serializer: SerializerField,
        likely_model: type[Model] | None,
        row: Model | None,
        *,
        is_given: bool,
    ) -> None:
        delegates = delegates_of(serializer)
        for delegate in delegates:
            was_used = _given_names(delegate) is not None
            self._visit_serializer(delegate, likely_model, row, is_given=was_used)
        model = serializer_model(serializer) or likely_model
        given_names = _given_names(serializer)
        if model is not None:
            self.models.add(model)
        if delegates:
            return
        if model is not None and is_given:
            knows_fields = required_fields(serializer) is ANY_FIELD and given_names is not None
            is_plain_root = serializer.parent is None and serializer_model(serializer) is None
            names = self.names_by_model[model]
            if is_plain_root or not knows_fields:
                names.add(_UNKNOWN)
            self._note_input(serializer, model)

        if given_names is None and type(serializer) in self._enclosing_classes:
            return  # it nests itself without end, and no input has gone this deep
        self._enclosing_classes.append(type(serializer))
        for inner in writable_fields(serializer):
            is_inner_given = inner.field_name in (given_names or ())
            self._visit_field(inner, model, row, is_given=is_inner_given)
        self._enclosing_classes.pop()

    def _note_input(self, serializer: SerializerField, model: type[Model]) -> None:
        input_guard = attached(serializer, InputGuard)
        if input_guard is None or input_guard.given_names is None:
            is_root = serializer.parent is None
            if is_root:  # a nested one may just have been sent an empty list
                self.inputs.append(_Input(model, {_UNKNOWN}))
            return
        names = {written_attribute(given) for given in input_guard.given_fields()}
        self.inputs.append(_Input(model, names, input_guard.checked_row))

    def _visit_field(
        self,
        source_field: SerializerField,
        model: type[Model] | None,
        row: Model | None,
        *,
        is_given: bool,
    ) -> None:
        item = innermost_field(source_field)
        is_nested = isinstance(item, BaseSerializer)
        if not source_field.source_attrs and not is_nested and model is not None and is_given:
            self.names_by_model[model].add(_UNKNOWN)

        relation = None
        for position, name in enumerate(source_field.source_attrs, start=1):
            if model is not None:
                self.models.add(model)
                if is_given:
                    self.names_by_model[model].add(name)
                    if position > 1:
                        self.inputs.append(_Input(model, {name}))
            relation = relation_named(model, name)
            if relation is not None:
                self._visit_relation(relation)
                model, row = related_model(relation), None
            elif is_nested or position < len(source_field.source_attrs):
                row = _row_behind(row, name)
                model = None if row is None else row.__class__

        if is_nested:
            self._visit_serializer(item, model, row, is_given=is_given)
        elif isinstance(relation, ForeignObjectRel) and not relation.many_to_many and is_given:
            self.names_by_model[related_model(relation)].add(relation.field.name)
            self.inputs.append(_Input(related_model(relation), {relation.field.name}))
            self.reverse_keys.append(relation)

    def _visit_relation(self, relation: Relation) -> None:
        """Setting a relation writes whichever table holds its keys."""
        if isinstance(relation, ManyToManyField):
            relation = relation.remote_field
        if isinstance(relation, ManyToManyRel):
            if relation.through is not None:
                self.models.add(relation.through)
        elif not relation.concrete:
            self.models.add(related_model(relation))


def _given_names(serializer: SerializerField) -> set[str] | None:
    input_guard = attached(serializer, InputGuard)
    return None if input_guard is None else input_guard.given_names


def _row_behind(row: Model | None, name: str) -> Model | None:
    """Only an instance can tell where a property or a generic foreign key leads."""
    value = getattr(row, name, None)
    return value if isinstance(value, Model) else None
