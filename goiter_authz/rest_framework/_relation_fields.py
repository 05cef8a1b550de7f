"""Keeps a serializer's relation fields from offering, or accepting, hidden rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from django.utils.translation import gettext as _
from rest_framework.exceptions import ValidationError

from goiter_authz._guards.field_access import may_read_on_row
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.relation_choices import current_keys, offered_choices
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz._guards.writes.owners import is_user_owner_field
from goiter_authz.rest_framework._serializer_input import stored_instance
from goiter_authz.rest_framework._serializer_introspection import (
    AnySerializer,
    SerializerField,
    accessor_context_for,
    serializer_model,
    written_attribute,
)


class RelationFieldGuard:
    """Guards one field of a serializer that is a ``RelatedField``, or a list of them."""

    def __init__(self, serializer: AnySerializer, field: SerializerField) -> None:
        self.serializer = serializer
        self.field = field
        self._is_looking_up_input = False

    def install(self, related_field: SerializerField) -> None:
        """``related_field`` is the field itself or, if that is a list, its child."""
        wrap_method(related_field, "get_queryset", self._get_queryset)
        wrap_method(related_field, "to_internal_value", self._to_internal_value)

    def _get_queryset(self, original: Callable[[], AnyQuerySet | None]) -> AnyQuerySet | None:
        queryset = original()
        if queryset is None or "request" not in self.serializer.context:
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
        if row:
            model = model or type(row)
            # A list would name its hidden members, and they are kept in any case.
            is_list = hasattr(self.field, "child_relation")
            if not is_list and may_read_on_row(context, row, [name]):
                current = current_keys(row, name)
        return offered_choices(context, queryset, model, name, current)

    def _to_internal_value(self, original: Callable[[object], object], data: object) -> object:
        """Look up a key. One that the database would choke on is invalid input, not a 500."""
        if isinstance(data, str) and "\0" in data:  # PostgreSQL would raise
            raise _invalid_value()
        self._is_looking_up_input = True
        try:
            return original(data)
        except OverflowError:
            raise _invalid_value() from None
        finally:
            self._is_looking_up_input = False


def _invalid_value() -> ValidationError:
    return ValidationError(_("Invalid value."), "invalid")
