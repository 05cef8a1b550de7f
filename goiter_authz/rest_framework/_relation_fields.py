"""Keeps a serializer's relation fields from offering, or accepting, hidden rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from django.db.models import Model
from django.utils.translation import gettext as _
from rest_framework.exceptions import ValidationError

from goiter_authz._guards.field_access import may_read_on_row
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.read_guard import NOT_PRINTED, ReadGuard
from goiter_authz._guards.relation_choices import current_keys, offered_choices
from goiter_authz._guards.relations import related_model, relation_named
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz._guards.writes.blocks import current_write_guard, looking_up
from goiter_authz._guards.writes.owners import is_user_owner_field
from goiter_authz.models._references import unfiltered
from goiter_authz.rest_framework._serializer_input import stored_instance
from goiter_authz.rest_framework._serializer_introspection import (
    AnySerializer,
    SerializerField,
    accessor_context_for,
    serializer_model,
    written_attribute,
)
from goiter_authz.rest_framework._serializer_sources import printed_path

# The label of a choice that cannot be offered, because its very value is hidden.
_LEFT_OUT = object()


class RelationFieldGuard:
    """Guards one field of a serializer that is a ``RelatedField``, or a list of them."""

    def __init__(self, serializer: AnySerializer, field: SerializerField) -> None:
        self.serializer = serializer
        self.field = field
        self._is_looking_up_input = False
        self._has_given_queryset = False  # during the present lookup
        self._choices_guard: ReadGuard | None = None  # while the choices are being listed

    def install(self, related_field: SerializerField) -> None:
        """``related_field`` is the field itself or, if that is a list, its child."""
        wrap_method(related_field, "get_queryset", self._get_queryset)
        wrap_method(related_field, "to_internal_value", partial(self._look_up, related_field))
        wrap_method(related_field, "get_choices", partial(self._get_choices, related_field))
        wrap_method(related_field, "display_value", partial(self._display_value, related_field))

    def _get_queryset(self, original: Callable[[], AnyQuerySet | None]) -> AnyQuerySet | None:
        queryset = original()
        if queryset is None:
            return None
        self._has_given_queryset = True
        return self._narrow(queryset)

    def _narrow(self, queryset: AnyQuerySet) -> AnyQuerySet:
        if "request" not in self.serializer.context:
            return queryset  # a schema is being drawn up
        context = accessor_context_for(self.serializer)
        if context is None:
            return queryset
        model = serializer_model(self.serializer)
        name = written_attribute(self.field)
        if self._is_looking_up_input and is_user_owner_field(model, name):
            return queryset  # any user is accepted, since naming one needs manage_access

        row = stored_instance(self.serializer)
        current: Iterable[object] = ()
        if row is not None:
            model = model or type(row)
            # A list would name its hidden members, and they are kept in any case.
            is_list = hasattr(self.field, "child_relation")
            if not is_list and may_read_on_row(context, row, [name, *_input_path(self.field)]):
                current = current_keys(row, name)
        return offered_choices(context, queryset, model, name, current)

    def _get_choices(
        self,
        related_field: Any,
        original: Callable[..., dict[object, object]],
        cutoff: int | None = None,
    ) -> dict[object, object]:
        """A row can be offered without being viewable: the current value, or a scope to add in."""
        context = None
        if "request" in self.serializer.context:
            context = accessor_context_for(self.serializer)
        queryset = None if context is None else related_field.get_queryset()
        if context is None or queryset is None:
            return original(cutoff=cutoff)

        self._choices_guard = ReadGuard(context, calls_methods=False)
        try:
            self._choices_guard.read_ahead(list(queryset[:cutoff]), ())
            choices = original(cutoff=cutoff)
        finally:
            self._choices_guard = None
        return {value: label for value, label in choices.items() if label is not _LEFT_OUT}

    def _display_value(
        self, related_field: SerializerField, original: Callable[[Model], object], row: Model
    ) -> object:
        read_guard = self._choices_guard
        if read_guard is None:
            return original(row)
        value_path = printed_path(related_field)
        if value_path != ["pk"] and not read_guard.may_read(row, value_path):
            return _LEFT_OUT
        return read_guard.label(row, original)

    def _look_up(
        self, related_field: SerializerField, original: Callable[[object], object], data: object
    ) -> object:
        """Look up a key. One that the database would choke on is invalid input, not a 500."""
        if isinstance(data, str) and "\0" in data:  # PostgreSQL would raise
            raise _invalid_value()
        self._is_looking_up_input = True
        self._has_given_queryset = False
        try:
            with looking_up(self._model_of_choices(related_field)):
                value = original(data)
            # A subclass may read self.queryset, or a manager, in place of get_queryset().
            if not self._has_given_queryset and not self._is_offered(value):
                raise _invalid_value()
            return value
        except OverflowError:
            raise _invalid_value() from None
        finally:
            self._is_looking_up_input = False

    def _model_of_choices(self, related_field: SerializerField) -> type[Model] | None:
        relation = relation_named(serializer_model(self.serializer), written_attribute(self.field))
        declared: type[Model] | None = getattr(
            getattr(related_field, "queryset", None), "model", None
        )
        if declared is None and relation is not None:
            return related_model(relation)
        return declared

    def _is_offered(self, value: object) -> bool:
        if not isinstance(value, Model) or value._state.adding:
            return True
        write_guard = current_write_guard()
        if write_guard is not None and write_guard.was_inserted(value):
            return True  # it has been judged as a new row
        return self._narrow(unfiltered(value.__class__).filter(pk=value.pk)).exists()


def _input_path(field: SerializerField) -> list[str]:
    """Return what a client names a row by. To accept a hidden slug would confirm a guess at it."""
    lookup = getattr(field, "slug_field", None) or getattr(field, "lookup_field", "pk")
    if lookup == "pk":
        return [NOT_PRINTED]
    return str(lookup).replace("__", ".").split(".")


def _invalid_value() -> ValidationError:
    return ValidationError(_("Invalid value."), "invalid")
