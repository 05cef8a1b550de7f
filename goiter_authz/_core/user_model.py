"""What the project's user model offers. Only a primary key is required of it."""

from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Model

from goiter_authz._core.registry import concrete_model, registry_cache


@registry_cache
def user_model() -> type[Model]:
    return concrete_model(get_user_model())


@registry_cache
def user_relation(name: str) -> Any:
    """The ``groups`` or ``user_permissions`` field, if it leads to Django's own model."""
    label = {"groups": "auth.Group", "user_permissions": "auth.Permission"}[name]
    fields: Any = user_model()._meta.many_to_many
    return next(
        (
            f
            for f in fields
            if f.name == name and concrete_model(f.related_model)._meta.label == label
        ),
        None,
    )
