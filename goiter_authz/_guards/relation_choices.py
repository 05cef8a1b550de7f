"""What a form or a serializer may offer for a relation."""

from collections.abc import Iterable
from typing import Any

from django.db.models import Model, Q, QuerySet

from goiter_authz._core.actions import ADD, MANAGE, VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.registry import entry_for
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.checks import evaluate as check
from goiter_authz._engine.lists import list_objects as lists
from goiter_authz._engine.lists import membership_filters as members
from goiter_authz._sql.key_subquery import Keys
from goiter_authz.models import Group
from goiter_authz.models._references import fetch, rows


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
    return rows(instance.__class__).filter(pk=instance.pk).values(f"{field.name}__pk")


def offered(
    inquiry: Inquiry,
    queryset: QuerySet[Any],
    model: type[Model] | None,
    name: str,
    current: Iterable[Any] = (),
) -> QuerySet[Any]:
    """What the accessor may view, the scopes that they may add in, and the current value."""
    if inquiry.settled:
        return queryset
    entry, target = entry_for(model) if model else None, entry_for(queryset.model)
    if target:
        test = lists.permitted(inquiry, VIEW, queryset.model)
        field = relation_named(model, name)
        is_way = entry and field and any(way.path == field.name for way in entry.ways)
        if entry and is_way and inquiry.settled is None:
            test |= lists.as_scopes(inquiry, target, entry, ADD, ANY_FIELD, hopeful=True)
        if issubclass(queryset.model, user_model()):  # a manager sees their people in any case
            managed = [t for t in inquiry.tenants if check.judge(inquiry, MANAGE, fetch(t)).allowed]
            test |= members.users_within(managed, inquiry.now) | Q(pk=inquiry.key)
    elif not issubclass(queryset.model, (user_model(), Group)):
        return queryset  # it belongs to no tenant
    elif model and check.judge(inquiry, MANAGE, model).allowed:
        return queryset
    elif issubclass(queryset.model, Group):
        test = Q(pk__in=Keys(members.scoped_within(Group, inquiry.tenants)))
        test |= Q(pk__in=inquiry.keys_of("group"))
    else:
        test = members.users_within(inquiry.tenants, inquiry.now) | Q(pk=inquiry.key)
    return queryset.filter(test | Q(pk__in=current))


def names_an_owner(model: type[Model] | None, name: str) -> bool:
    """Such a field may take any user, since changing it needs ``manage_access``."""
    entry, field = entry_for(model) if model else None, relation_named(model, name)
    if not entry or not field:
        return False
    return any(owner.path == field.name and owner.kind == "user" for owner in entry.owners)
