"""Follows drf-writable-nested, which finds and saves nested rows by itself.

The write guard would refuse what it must without this. But sending back what was read would then
fail whenever a child is hidden, since that library deletes the children that the input leaves out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from django.db.models import ForeignObjectRel, Model, OneToOneRel, ProtectedError

from goiter_authz._core.actions import CHANGE
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.refusals import refusal
from goiter_authz._guards.field_access import may_change_field
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.object_access import is_guarded_row
from goiter_authz._guards.read_guard import ReadGuard
from goiter_authz._guards.relations import relation_named
from goiter_authz._guards.type_aliases import Relation
from goiter_authz.models._references import unfiltered
from goiter_authz.rest_framework._hidden_members import hidden_members
from goiter_authz.rest_framework._serializer_introspection import (
    AnySerializer,
    SerializerField,
    accessor_context_for,
    required_fields,
    serializer_model,
    writable_fields,
    written_attribute,
)


class WritableNestedGuard:
    """It does nothing to a serializer that lacks that library's methods."""

    def __init__(self, serializer: AnySerializer, guard: Callable[[object], None]) -> None:
        self.serializer = serializer
        self._guard_serializer = guard

    def install(self) -> None:
        wrap_method(self.serializer, "_get_serializer_for_field", self._get_serializer_for_field)
        wrap_method(self.serializer, "perform_nested_delete_or_update", self._remove_left_out)

    def _get_serializer_for_field(
        self, original: Callable[..., AnySerializer], field: SerializerField, **kwargs: Any
    ) -> AnySerializer:
        """It makes a new serializer for each child, which it looked up in the whole table."""
        context = accessor_context_for(self.serializer)
        row = kwargs.get("instance")
        if context is not None and isinstance(row, Model) and is_guarded_row(row):
            read_guard = ReadGuard(context, calls_methods=False)
            is_visible = read_guard.may_view(row, required_fields(field))
            if not is_visible and self._can_create_instead(field, row):
                kwargs["instance"] = None  # as for a missing key, so nobody learns that it exists
            elif not is_visible or not self._may_adopt(context, field, row):
                raise refusal(context.accessor, CHANGE, row)
        serializer = original(field, **kwargs)
        self._guard_serializer(serializer)
        return serializer

    def _relation_of(self, field: SerializerField) -> Relation | None:
        source = field.source or getattr(field.parent, "source", "")
        return relation_named(serializer_model(self.serializer), str(source))

    def _can_create_instead(self, field: SerializerField, row: Model) -> bool:
        """Not if a new row would clash with this one, by its key or as the only child."""
        if isinstance(self._relation_of(field), OneToOneRel):
            return False
        key_names = ("pk", row._meta.pk.name, row._meta.pk.attname)
        return all(written_attribute(inner) not in key_names for inner in writable_fields(field))

    def _may_adopt(self, context: AccessorContext, field: SerializerField, row: Model) -> bool:
        """Naming another parent's child sets its foreign key, though no input field does."""
        relation = self._relation_of(field)
        if not isinstance(relation, ForeignObjectRel) or relation.many_to_many:
            return True
        key = relation.field
        parent_key = getattr(self.serializer.instance, key.target_field.attname, None)
        if parent_key is not None and getattr(row, key.attname) == parent_key:
            return True
        return may_change_field(context, row.__class__, row, key.name)

    def _remove_left_out(
        self,
        original: Callable[..., None],
        keys: Sequence[object],
        model: type[Model],
        instance: Model,
        related_field: object,
        source: str,
    ) -> None:
        context = accessor_context_for(self.serializer)
        if context is None:
            original(keys, model, instance, related_field, source)
            return
        members = list(unfiltered(model).in_bulk(keys).values())
        for field in writable_fields(self.serializer):
            if field.source == source:
                hidden_keys = {member.pk for member in hidden_members(context, field, members)}
                keys = [key for key in keys if key not in hidden_keys]
        try:
            original(keys, model, instance, related_field, source)
        except ProtectedError as error:
            # The library prints these rows in its validation message.
            read_guard = ReadGuard(context, calls_methods=False)
            visible_rows = {row for row in error.protected_objects if read_guard.may_view(row)}
            raise ProtectedError(error.args[0], visible_rows) from None
