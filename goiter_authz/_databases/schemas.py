"""Projects that give each tenant a PostgreSQL schema, by django-tenants.

There one alias stands for many sets of tables, so the alias alone does not say which row a key
means. This module goes by django-tenants' settings, and does not import it.
"""

from collections.abc import Collection
from functools import cache
from typing import Any

from django.apps import apps
from django.conf import settings
from django.db import DEFAULT_DB_ALIAS, connections
from django.db.models import Model

from goiter_authz._core.registry import concrete_model

_POLICY_APP = "goiter_authz"
# The attribute of an instance's ``_state``, where Django keeps the alias that it came from.
_SCHEMA_ATTRIBUTE = "goiter_authz_schema"


@cache
def tenant_app_labels() -> tuple[frozenset[str], ...]:
    """The apps that have tables in a tenant's schema, for each type of tenant.

    It is empty in a project with no schemas.
    """
    if getattr(settings, "HAS_MULTI_TYPE_TENANTS", False):
        labels = []
        for name, tenant_type in getattr(settings, "TENANT_TYPES", {}).items():
            if name != _public_schema():
                labels.append(_labels_of(tenant_type["APPS"]))
        return tuple(labels)
    tenant_apps = getattr(settings, "TENANT_APPS", None)
    if tenant_apps is None:
        return ()
    return (_labels_of(tenant_apps),)


def _labels_of(entries: Collection[str]) -> frozenset[str]:
    """An entry is the path of an app, or of its ``AppConfig``."""
    labels = set()
    for app_config in apps.get_app_configs():
        config_path = f"{app_config.__module__}.{type(app_config).__name__}"
        if app_config.name in entries or config_path in entries:
            labels.add(app_config.label)
    return frozenset(labels)


def _public_schema() -> str:
    return getattr(settings, "PUBLIC_SCHEMA_NAME", "public")


def current_schema(alias: str) -> str | None:
    """The schema that this thread's connection is set to. None in a project with no schemas."""
    if not tenant_app_labels():
        return None
    return getattr(connections[alias], "schema_name", None)


def is_per_tenant(model: type[Model]) -> bool:
    """Does each tenant's schema have its own table for the model?"""
    label = concrete_model(model)._meta.app_label
    return any(label in labels for labels in tenant_app_labels())


def is_per_tenant_without_policy(model: type[Model]) -> bool:
    """Do some tenants have their own table for the model, but share the policy's tables?"""
    label = concrete_model(model)._meta.app_label
    return any(label in labels and _POLICY_APP not in labels for labels in tenant_app_labels())


def has_policy_in_schema(model: type[Model], schema: str | None) -> bool:
    """Can the policy that is seen from a schema name the model's rows there?

    It names them by content type and key, so a shared policy needs both to be shared too.
    """
    if schema is None or schema == _public_schema():
        return True
    return not _is_named_ambiguously(model)


@cache
def _is_named_ambiguously(model: type[Model]) -> bool:
    content_type_model = apps.get_model("contenttypes", "ContentType")
    return is_per_tenant_without_policy(model) or is_per_tenant_without_policy(content_type_model)


def note_schema(instance: Model, **kwargs: Any) -> None:
    """Receive ``post_init`` and ``post_save`` for a model that has a table in each schema."""
    alias = getattr(settings, "TENANT_DB_ALIAS", DEFAULT_DB_ALIAS)
    setattr(instance._state, _SCHEMA_ATTRIBUTE, current_schema(alias))


def is_from_schema(row: Model, schema: str | None) -> bool:
    """Was the instance read or saved in this schema? A shared or an unsaved one fits any."""
    if row._state.adding:
        return True
    return getattr(row._state, _SCHEMA_ATTRIBUTE, schema) == schema


def forget_schema_settings() -> None:
    tenant_app_labels.cache_clear()
    _is_named_ambiguously.cache_clear()
