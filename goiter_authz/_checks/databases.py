"""Checks that the policy and the models that it protects share a supported database and schema."""

from typing import Any

from django.apps import apps
from django.core.checks import CheckMessage, Error, Warning
from django.db import connections, router
from django.db.models import Model

from goiter_authz._checks.registered_models import registered_models
from goiter_authz._core.membership_tables import membership_registrations
from goiter_authz._core.user_model import user_model
from goiter_authz._databases import is_supported
from goiter_authz._databases.schemas import is_per_tenant, is_per_tenant_without_policy
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import policy_database


def check_databases(**kwargs: Any) -> list[CheckMessage]:
    errors: list[CheckMessage] = []
    policy_alias = policy_database()
    for model in _joined_models():
        alias = router.db_for_write(model)
        if alias != policy_alias:
            errors.append(
                Error(
                    f"{model._meta.label} is in the database {alias!r}, but the rules are in "
                    f"{policy_alias!r}.",
                    hint="Lists join them in SQL, so route both to one database.",
                    obj=model,
                    id="goiter_authz.E008",
                )
            )

    connection = connections[policy_alias]
    if not is_supported(connection):
        errors.append(
            Error(
                f"The database {policy_alias!r} is {connection.display_name}.",
                hint="Use PostgreSQL, MariaDB or SQLite.",
                id="goiter_authz.E009",
            )
        )
    return errors


def check_schemas(**kwargs: Any) -> list[CheckMessage]:
    """Under django-tenants, the policy must be in each schema that has rows for it to name."""
    messages: list[CheckMessage] = []
    for model in _joined_models():
        if is_per_tenant_without_policy(model):
            messages.append(
                Error(
                    f"Each tenant has its own table for {model._meta.label}, but they share the "
                    "rules, so a rule would name a different row in each tenant.",
                    hint="Add 'goiter_authz' to TENANT_APPS.",
                    obj=model,
                    id="goiter_authz.E020",
                )
            )

    if not is_per_tenant(RoleAccess):
        return messages
    for model in registered_models():
        if not is_per_tenant(model):
            messages.append(
                Warning(
                    f"{model._meta.label} is shared, but each tenant has its own rules. Deleting "
                    "a row leaves other tenants' rules on it, for a later row with its key.",
                    hint="Never reuse its keys, or run 'authz verify --fix' in every schema "
                    "after a delete.",
                    obj=model,
                    id="goiter_authz.W012",
                )
            )
    return messages


def _joined_models() -> list[type[Model]]:
    """Return each model whose table the library's SQL may join, once."""
    models = [
        *apps.get_app_config("goiter_authz").get_models(),
        *registered_models(),
        *(registration.model for registration in membership_registrations),
        user_model(),
        apps.get_model("contenttypes.ContentType"),
        apps.get_model("auth.Group"),
    ]
    return list(dict.fromkeys(models))
