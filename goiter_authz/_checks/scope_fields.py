"""Warns of a many-to-many or generic ``scope=`` that will not place rows as it seems to."""

from collections.abc import Iterator
from typing import Any

from django.core.checks import CheckMessage, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model

from goiter_authz._core.field_paths import fields_along
from goiter_authz._core.parent_relations import DeclaredParent, resolve_scope
from goiter_authz._core.registry import registrations


def check_scope_fields(**kwargs: Any) -> list[CheckMessage]:
    warnings: list[CheckMessage] = []
    for model, registration in registrations.items():
        for scope in registration.scopes:
            try:
                for parent in resolve_scope(model, scope):
                    warnings += _warnings_for(model, parent)
            except ImproperlyConfigured:
                continue  # check_models() reports it
    return warnings


def _warnings_for(model: type[Model], parent: DeclaredParent) -> Iterator[CheckMessage]:
    generic_key = parent.generic_key
    if generic_key is not None and not generic_key.can_name(parent.model):
        yield Warning(
            f"{model._meta.label}.{generic_key.id_lookup} cannot hold the primary key of "
            f"{parent.model._meta.label}, so no row will lie in one.",
            hint="Make the object id a CharField, which holds keys of every kind.",
            obj=model,
            id="goiter_authz.W030",
        )
    if parent.is_many_to_many:
        field = next(fields_along(model, str(parent.path)))
        through = getattr(field, "through", None) or field.remote_field.through
        if _hides_rows(through):
            yield Warning(
                f"The default manager of {through._meta.label} hides some links, but each link in "
                f"its table puts a {model._meta.verbose_name} in a scope.",
                hint="Delete a link to end it. Marking it as deleted is not enough.",
                obj=model,
                id="goiter_authz.W031",
            )


def _hides_rows(model: type[Model]) -> bool:
    return bool(model._default_manager.get_queryset().query.where)
