"""Interprets the values of ``scope=``."""

from __future__ import annotations

from typing import NamedTuple

from django.contrib.auth import get_user_model
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model

from goiter_authz._core.constants import ViaGeneric, ViaGroup
from goiter_authz._core.field_paths import (
    InvalidPath,
    resolve_foreign_key_path,
    resolve_many_to_many,
)
from goiter_authz._core.generic_keys import GenericKey, resolve_generic_key
from goiter_authz._core.registry import concrete_model, is_registered


class BadScope(ImproperlyConfigured):
    """The ``scope=`` of a registration cannot be used."""


class DeclaredParent(NamedTuple):
    """What one value of ``scope=`` says about one model of scope."""

    path: str | None
    model: type[Model]
    is_many_to_many: bool = False
    generic_key: GenericKey | None = None


def resolve_scope(model: type[Model], scope: object) -> list[DeclaredParent]:
    """Interpret one value of ``scope=``, or raise ``BadScope``."""
    argument = f"scope={scope!r} of {model._meta.label}"
    try:
        if isinstance(scope, str):
            parents = [_resolve_path(model, scope)]
        elif isinstance(scope, ViaGeneric):
            parents = _resolve_generic(model, scope)
        elif isinstance(scope, ViaGroup) and hasattr(scope.model, "_meta"):
            parents = [_resolve_group(model, scope, argument)]
        else:
            raise BadScope(
                f"{argument} is neither a foreign key path nor ViaGroup(model), a many-to-many "
                "field or ViaGeneric(name, *models)."
            )
    except InvalidPath as error:
        raise BadScope(f"{argument}: {error}") from None

    for parent in parents:
        if not is_registered(parent.model):
            label = parent.model._meta.label
            raise BadScope(f"{argument} ends at {label}, which is not registered.")
    return parents


def _resolve_path(model: type[Model], path: str) -> DeclaredParent:
    links = resolve_many_to_many(model, path)
    if links is None:
        return DeclaredParent(*resolve_foreign_key_path(model, path))
    if issubclass(model, get_user_model()):
        raise InvalidPath(
            "tenants cannot share a user row, since whoever may change it in one of them could "
            "sign in as that user in the others."
        )
    return DeclaredParent(links.path, links.model, is_many_to_many=True)


def _resolve_generic(model: type[Model], scope: ViaGeneric) -> list[DeclaredParent]:
    if not isinstance(scope.field, str) or not scope.models:
        raise InvalidPath("give the name of the generic key, and then the models that it leads to.")
    generic_key = resolve_generic_key(model, scope.field)
    parents = []
    for scope_model in scope.models:
        if not (isinstance(scope_model, type) and issubclass(scope_model, Model)):
            raise InvalidPath(f"{scope_model!r} is not a model class.")
        parents.append(
            DeclaredParent(scope.field, concrete_model(scope_model), generic_key=generic_key)
        )
    return parents


def _resolve_group(model: type[Model], scope: ViaGroup, argument: str) -> DeclaredParent:
    scope_model = concrete_model(scope.model)
    if scope_model is model:
        raise BadScope(f"{argument} leads to its own model. Nest by a foreign key.")
    if issubclass(model, get_user_model()):
        raise BadScope(f"{argument} cannot work: a user's groups never place the user row.")
    return DeclaredParent(None, scope_model)
