"""Puts the guards on a serializer, and on all that it nests."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from django.db.models import Model
from django.utils.functional import cached_property
from rest_framework.fields import CharField, ListField
from rest_framework.relations import ManyRelatedField, RelatedField
from rest_framework.serializers import BaseSerializer, ListSerializer

from goiter_authz._core.actions import ADD, permissions_of_model
from goiter_authz._core.registry import require_model_config
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._guards.method_wrapping import first_time, wrap_method
from goiter_authz.rest_framework import _serializer_input as accepting
from goiter_authz.rest_framework import _serializer_output as showing
from goiter_authz.rest_framework._request_action import fields_for

if TYPE_CHECKING:
    from rest_framework.serializers import Serializer

    _Base = Serializer[Any]
else:
    _Base = object


def guard(serializer: Any) -> None:
    if not isinstance(serializer, BaseSerializer) or not first_time(serializer):
        return
    if isinstance(serializer, ListSerializer):
        wrap_method(
            serializer, "to_representation", partial(_prepared, showing.show_many, serializer)
        )
        guard(serializer.child)
    else:
        wrap_method(
            serializer, "to_representation", partial(_prepared, showing.show_one, serializer)
        )
        wrap_method(
            serializer, "to_internal_value", partial(_prepared, accepting.validated, serializer)
        )
    wrap_method(serializer, "save", partial(accepting.saved, serializer))


def _prepared(work: Any, serializer: Any, original: Any, data: Any) -> Any:
    guard_fields(serializer, getattr(serializer, "fields", {}))  # some may have been added since
    if watch := getattr(serializer.context.get("view"), "_authz_watch", None):
        watch.used.add(work)
    return work(serializer, original, data)


def guard_fields(serializer: Any, fields: Any) -> None:
    for field in fields.values():
        if isinstance(field, BaseSerializer):
            guard(field)
        elif first_time(field):
            if isinstance(field, ManyRelatedField):
                wrap_method(field, "to_representation", partial(showing.show_many, field))
            relation = getattr(field, "child_relation", None) or getattr(field, "child", field)
            if isinstance(relation, BaseSerializer):
                guard(relation)
            elif isinstance(relation, RelatedField):
                wrap_method(relation, "get_queryset", partial(accepting.offered, serializer, field))
                wrap_method(relation, "to_internal_value", partial(accepting.looked_up, field))


def guard_whole(serializer: Any) -> None:
    """For a form, which reads the choices of nested fields before anything is validated."""
    guard(serializer)
    single = getattr(serializer, "child", serializer)
    fields = getattr(single, "fields", {})
    guard_fields(single, fields)
    for field in fields.values():
        if isinstance(field, BaseSerializer):
            guard_whole(field)


class AuthzSerializerMixin(_Base):
    """Hides fields and nested rows, scopes relations, and refuses forbidden writes."""

    _hides_fields = True

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        guard(self)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if BaseSerializer in cls.__mro__[: cls.__mro__.index(AuthzSerializerMixin)]:
            raise TypeError(f"List AuthzSerializerMixin before the serializer in {cls.__name__}.")

    def bind(self, field_name: str, parent: Any) -> None:
        super().bind(field_name, parent)
        if isinstance(parent, ListSerializer):
            guard(parent)

    @cached_property
    def fields(self) -> Any:
        fields = super().fields
        guard_fields(self, fields)
        return fields

    def __iter__(self) -> Iterator[Any]:
        guard_whole(self)
        accepting.offer_fields(self, self.instance if isinstance(self.instance, Model) else None)
        return super().__iter__()


class AllowedActionsField(ListField):
    """What the user may do to each row. By default it asks about the model's permissions."""

    child = CharField()
    _reads_no_field = True

    def __init__(self, actions: Iterable[str] | None = None, **kwargs: Any) -> None:
        self._actions = None if actions is None else list(actions)
        kwargs.update(source="*", read_only=True)
        super().__init__(**kwargs)

    def to_representation(self, data: Any) -> list[str]:
        if not isinstance(data, Model):
            return []
        declared = permissions_of_model(require_model_config(type(data))).values()
        actions = [word for word in dict.fromkeys(declared) if word != ADD]
        with showing.viewer(self, [data]) as accessor_context:
            return [
                action
                for action in (actions if self._actions is None else self._actions)
                if not accessor_context
                or evaluate(accessor_context, action, data, None, fields_for(self)).allowed
            ]
