"""With ``to_field_name``, a choice's very value is a field of its row, such as its name."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable

from django.core.exceptions import ValidationError
from django.db.models import Model

from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.relations import is_value_of_foreign_key
from goiter_authz._guards.type_aliases import AnyChoiceField, Relation
from goiter_authz.models._references import unfiltered


def is_picked_by_key(field: AnyChoiceField, relation: Relation | None) -> bool:
    """Are the field's values primary keys, or the values that the foreign key itself holds?"""
    name = field.to_field_name
    if not name or field.queryset is None or name in ("pk", field.queryset.model._meta.pk.name):
        return True
    return relation is not None and is_value_of_foreign_key(relation, name)


class ChoiceAliases:
    """Has a field offer each row that may not be named under an alias made of its key."""

    def __init__(
        self,
        field: AnyChoiceField,
        unnamed_keys: Callable[[], Collection[object]],
        current_keys: Iterable[object],
    ) -> None:
        self.field = field
        self.unnamed_keys = unnamed_keys
        self.current_keys = current_keys

    def install(self) -> None:
        wrap_method(self.field, "prepare_value", self._prepare_value)
        wrap_method(self.field, "to_python", self._to_python)

    def _prepare_value(self, original: Callable[[object], object], value: object) -> object:
        if isinstance(value, Model) and value.pk in self.unnamed_keys():
            return _alias(value.pk)
        return original(value)

    def _to_python(self, original: Callable[[object], Model | None], value: object) -> Model | None:
        for key in self.unnamed_keys():
            if value == _alias(key) and self.field.queryset is not None:
                return original(unfiltered(self.field.queryset.model).get(pk=key))
        row = original(value)
        if row is None or isinstance(value, Model) or row.pk not in self.unnamed_keys():
            return row
        # To accept the name of the hidden current value would confirm a guess at it.
        if unfiltered(type(row)).filter(pk=row.pk, pk__in=self.current_keys).exists():
            message = self.field.error_messages["invalid_choice"]
            raise ValidationError(message, code="invalid_choice", params={"value": value})
        return row


def _alias(key: object) -> str:
    return f"not-shown-{key}"
