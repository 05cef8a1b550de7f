"""Which models are registered, and with what arguments.

``register()`` only records its arguments. They are interpreted later, by ``ModelConfig``, because
a scope may lead to a model that has not been registered yet.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar, cast

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model

from goiter_authz._core.action_names import check_declarations
from goiter_authz._core.constants import ViaGeneric, ViaGroup

_Function = TypeVar("_Function", bound=Callable[..., object])


@dataclass(frozen=True)
class Registration:
    """The arguments of one ``register()`` call."""

    scopes: tuple[str | ViaGroup | ViaGeneric, ...]
    owners: tuple[str, ...]
    owner_must_be_member: bool
    attributes: frozenset[str]
    resource: str | None
    actions: tuple[str, ...] = ()


# The keys are concrete models, never proxies.
registrations: dict[type[Model], Registration] = {}

# Called whenever a model or a code rule is registered. Most of them clear a cache.
registry_listeners: list[Callable[[], None]] = []


def register(
    model: type[Model],
    *,
    scope: str | ViaGroup | ViaGeneric | Iterable[str | ViaGroup | ViaGeneric] | None = None,
    owner: str | Iterable[str] | None = None,
    owner_must_be_member: bool = False,
    attributes: Iterable[str] = (),
    resource: str | None = None,
    actions: Iterable[str] = (),
) -> None:
    """Put a model under access control. Call it from the app's ``access.py``.

    ``scope`` is the foreign key path to the object's parent, which can have a parent of its own.
    It can also be a many-to-many field, a ``ViaGeneric`` or a ``ViaGroup``. ``owner`` is a relation
    path that ends at a user or a group. Each takes one value or several.

    With ``owner_must_be_member``, ownership lapses once the owner is in no group of the object's
    tenant. ``attributes`` names the properties and methods that conditions may read. ``resource``
    is another name for the model in rule files. ``actions`` declares actions beyond the model's
    permissions.
    """
    is_model = isinstance(model, type) and issubclass(model, Model)
    if not is_model or model._meta.abstract:
        raise ImproperlyConfigured(f"register() takes a model with a table, not {model!r}.")

    model = concrete_model(model)
    registration = Registration(
        scopes=_as_tuple(scope),
        owners=_as_tuple(owner),
        owner_must_be_member=owner_must_be_member,
        attributes=frozenset(_as_tuple(attributes)),
        resource=resource,
        actions=_as_tuple(actions),
    )
    check_declarations(registration.actions, f"actions= of {model._meta.label}")
    if model not in registrations:
        registrations[model] = registration
    elif registrations[model] != registration:
        raise ImproperlyConfigured(
            f"{model._meta.label} is already registered with other arguments. "
            "Register each model once; a proxy counts as its concrete model."
        )
    notify_registry_changed()


def _as_tuple(value: object) -> tuple[Any, ...]:
    """Turn an argument that is None, one value or several values into a tuple."""
    if value is None:
        return ()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(value)
    return (value,)


def concrete_model(model: type[Model]) -> type[Model]:
    """Return the model that a proxy stands for, or else the model itself."""
    return model._meta.concrete_model or model


def is_registered(model: type[Model]) -> bool:
    """Whether the model is registered itself, or is a proxy or a child of one that is."""
    model = concrete_model(model)
    if model in registrations:
        return True
    return any(parent in registrations for parent in model._meta.get_parent_list())


def registry_cache(function: _Function) -> _Function:
    """Like ``functools.cache``, but the cache is cleared whenever the registry changes."""
    cached_function = cache(function)
    registry_listeners.append(cached_function.cache_clear)
    return cast(_Function, cached_function)


def notify_registry_changed() -> None:
    for listener in registry_listeners:
        listener()
