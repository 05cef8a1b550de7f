"""What a form or a serializer may offer for a relation."""

from collections.abc import Iterable
from typing import Any

from django.db.models import Model, Q, QuerySet

from goiter_authz._core.actions import ADD, MANAGE_ACCESS, VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.registry import get_model_config
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.lists.list_objects import permitted_as_scopes_filter, permitted_filter
from goiter_authz._engine.membership_filters import policy_rows_within, users_within_scopes
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz.models import Group
from goiter_authz.models._references import fetch_row, unfiltered


def relation_named(model: type[Model] | None, name: str) -> Any:
    """The relation behind an attribute of the model, in either direction, or None."""
    fields: Any = model._meta.get_fields() if model else ()
    for field in fields:
        names = (field.name, field.attname) if field.concrete else [_accessor(field)]
        if field.related_model and name in names:
            return field
    return None


def _accessor(field: Any) -> str:
    return str(field.get_accessor_name() if hasattr(field, "get_accessor_name") else field.name)


def current_values(instance: object, name: str) -> Iterable[Any]:
    """The keys that a stored row has in a relation."""
    if not isinstance(instance, Model) or instance._state.adding:
        return ()
    if (field := relation_named(instance.__class__, name)) is None:
        return ()
    return unfiltered(instance.__class__).filter(pk=instance.pk).values(f"{field.name}__pk")


def offered_choices(
    context: AccessorContext,
    queryset: QuerySet[Any],
    model: type[Model] | None,
    name: str,
    current: Iterable[Any] = (),
) -> QuerySet[Any]:
    """What the accessor may view, the scopes that they may add in, and the current value."""
    if context.forced_decision:
        return queryset
    config, target = get_model_config(model) if model else None, get_model_config(queryset.model)
    if target:
        test = permitted_filter(context, VIEW, queryset.model)
        field = relation_named(model, name)
        is_way = config and field and any(way.path == field.name for way in config.parent_relations)
        if config and is_way and context.forced_decision is None:
            test |= permitted_as_scopes_filter(
                context, target, config, ADD, ANY_FIELD, optimistic=True
            )
        if issubclass(queryset.model, user_model()):  # a manager sees their people in any case
            managed = [
                t
                for t in context.groups.tenants
                if evaluate(context, MANAGE_ACCESS, fetch_row(t)).allowed
            ]
            test |= users_within_scopes(managed, context.now) | Q(pk=context.identity.user_key)
    elif not issubclass(queryset.model, (user_model(), Group)):
        return queryset  # it belongs to no tenant
    elif model and evaluate(context, MANAGE_ACCESS, model).allowed:
        return queryset
    elif issubclass(queryset.model, Group):
        test = pk_in(policy_rows_within(Group, context.groups.tenants))
        test |= Q(pk__in=context.groups.keys_of("group"))
    else:
        test = users_within_scopes(context.groups.tenants, context.now) | Q(
            pk=context.identity.user_key
        )
    return queryset.filter(test | Q(pk__in=current))


def names_an_owner(model: type[Model] | None, name: str) -> bool:
    """Such a field may take any user, since changing it needs ``manage_access``."""
    config, field = get_model_config(model) if model else None, relation_named(model, name)
    if not config or not field:
        return False
    return any(owner.path == field.name and owner.kind == "user" for owner in config.owners)
