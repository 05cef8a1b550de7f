"""Under django-tenants, has each instance that a check can be given remember its schema."""

from typing import Any

from django.apps import apps
from django.contrib.auth.models import Group as AuthGroup
from django.core.signals import setting_changed
from django.db.models.signals import post_init, post_save

from goiter_authz._core.registry import is_registered, registry_listeners
from goiter_authz._core.user_model import user_model
from goiter_authz._databases.replicas import forget_replicas
from goiter_authz._databases.schemas import forget_schema_settings, is_per_tenant, note_schema
from goiter_authz.models._base import PolicyRow


def track_schemas() -> None:
    _connect_to_per_tenant_models()
    registry_listeners.append(_connect_to_per_tenant_models)
    setting_changed.connect(_forget_database_settings)


def _connect_to_per_tenant_models() -> None:
    for model in apps.get_models():
        if not is_per_tenant(model):
            continue
        if is_registered(model) or issubclass(model, (user_model(), AuthGroup, PolicyRow)):
            post_init.connect(note_schema, model)
            post_save.connect(note_schema, model)


def _forget_database_settings(**kwargs: Any) -> None:
    forget_schema_settings()
    forget_replicas()
