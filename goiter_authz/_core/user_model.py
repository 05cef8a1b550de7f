"""What the host's user model offers. Only a primary key is required of it."""

from __future__ import annotations

from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import ManyToManyField, Model

from goiter_authz._core.registry import concrete_model, registry_cache

# The many-to-many fields of Django's PermissionsMixin, and the models that they lead to.
_STOCK_RELATIONS = {"groups": "auth.Group", "user_permissions": "auth.Permission"}


@registry_cache
def user_model() -> type[Model]:
    """Return the user model, or its concrete model if ``AUTH_USER_MODEL`` is a proxy."""
    return concrete_model(get_user_model())


@registry_cache
def user_relation(name: str) -> ManyToManyField[Any, Any] | None:
    """Return the user's ``groups`` or ``user_permissions`` field.

    A custom user model may lack the field, or use its name for a relation to a model of its own.
    Either way the result is None.
    """
    stock_label = _STOCK_RELATIONS[name]
    for field in user_model()._meta.many_to_many:
        if field.name != name:
            continue
        if concrete_model(field.remote_field.model)._meta.label == stock_label:
            return field
    return None
