"""The public serializer mixin, and the field that lists a row's allowed actions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from django.db.models import Model
from django.utils.functional import cached_property
from rest_framework.fields import CharField, ListField
from rest_framework.serializers import BaseSerializer, ListSerializer, Serializer
from rest_framework.utils.serializer_helpers import BindingDict, BoundField

from goiter_authz._core.actions import ADD, permissions_of_model
from goiter_authz._core.model_config import require_model_config
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._guards.method_wrapping import classes_before
from goiter_authz.rest_framework._base_classes import HidesFields, ReadsNoField
from goiter_authz.rest_framework._serializer_guard import (
    guard_fields,
    guard_serializer,
    guard_serializer_tree,
)
from goiter_authz.rest_framework._serializer_input import limit_offered_fields
from goiter_authz.rest_framework._serializer_introspection import AnySerializer, required_fields
from goiter_authz.rest_framework._serializer_output import rendering

if TYPE_CHECKING:
    _SerializerBase = Serializer[Any]
else:
    _SerializerBase = object


class AuthzSerializerMixin(HidesFields, _SerializerBase):
    """Hides fields and nested rows, scopes relations, and refuses forbidden writes."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        guard_serializer(self)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if BaseSerializer in classes_before(AuthzSerializerMixin, cls):
            raise TypeError(f"List AuthzSerializerMixin before the serializer in {cls.__name__}.")

    def bind(self, field_name: str, parent: AnySerializer) -> None:
        super().bind(field_name, parent)
        if isinstance(parent, ListSerializer):  # as made by many=True
            guard_serializer(parent)

    @cached_property
    def fields(self) -> BindingDict:
        fields = super().fields
        guard_fields(self, fields)
        return fields

    def __iter__(self) -> Iterator[BoundField]:
        """DRF iterates over a serializer to draw it as a form."""
        guard_serializer_tree(self)
        row = self.instance if isinstance(self.instance, Model) else None
        limit_offered_fields(self, row)
        return super().__iter__()


class AllowedActionsField(ReadsNoField, ListField):
    """What the user may do to each row. By default it asks about the model's permissions."""

    child = CharField()

    def __init__(self, actions: Iterable[str] | None = None, **kwargs: Any) -> None:
        self._actions = None if actions is None else list(actions)
        kwargs.update(source="*", read_only=True)
        super().__init__(**kwargs)

    def to_representation(self, data: object) -> list[str]:
        if not isinstance(data, Model):
            return []
        actions = self._actions_to_check(type(data))
        with rendering(self, [data]) as read_guard:
            if read_guard is None:
                return actions
            fields = required_fields(self)
            return [
                action
                for action in actions
                if evaluate(read_guard.context, action, data, None, fields).allowed
            ]

    def _actions_to_check(self, model: type[Model]) -> list[str]:
        config = require_model_config(model)
        if self._actions is not None:
            return list(self._actions)
        declared_actions = dict.fromkeys(permissions_of_model(config).values())
        return [action for action in declared_actions if action != ADD]
