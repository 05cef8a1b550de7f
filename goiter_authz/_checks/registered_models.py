"""Checks of the host's models: their registrations, keys, foreign keys and managers."""

from collections.abc import Iterator
from typing import Any

from django.apps import apps
from django.core.checks import CheckMessage, Error, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model

from goiter_authz._core.keys import UnsupportedKey, key_kind
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.owners import BadOwner
from goiter_authz._core.parent_relations import BadScope
from goiter_authz._core.registry import is_registered, registrations
from goiter_authz._core.user_model import user_model
from goiter_authz.managers import StrictScopedManager

_ID_AND_HINT: dict[type[ImproperlyConfigured], tuple[str, str]] = {
    BadScope: (
        "goiter_authz.E003",
        "scope= takes foreign key paths that end at a registered model, a many-to-many field, "
        "ViaGeneric(name, *models) or ViaGroup(model).",
    ),
    BadOwner: ("goiter_authz.E004", "owner= takes relation paths that end at a user or a Group."),
    UnsupportedKey: ("goiter_authz.E005", "Give the model an integer, UUID or text primary key."),
}


def registered_models() -> list[type[Model]]:
    """Return the registered models and their multi-table children.

    Unlike ``all_model_configs()``, this does not raise when a registration is wrong.
    """
    models = list(registrations)
    for model in apps.get_models():
        if model not in registrations and not model._meta.proxy and is_registered(model):
            models.append(model)
    return models


def check_models(**kwargs: Any) -> list[CheckMessage]:
    """Report each mistake in a primary key, a ``scope=`` or an ``owner=``."""
    # A mistake in a scope also shows in every model inside that scope, so report it only once.
    errors_by_message: dict[str, CheckMessage] = {}
    for model in (*registered_models(), user_model()):
        for mistake in _registration_mistakes(model):
            message = str(mistake)
            if message not in errors_by_message:
                check_id, hint = _ID_AND_HINT[type(mistake)]
                errors_by_message[message] = Error(message, hint=hint, obj=model, id=check_id)
    return list(errors_by_message.values())


def _registration_mistakes(model: type[Model]) -> Iterator[ImproperlyConfigured]:
    try:
        key_kind(model)  # the user model needs a usable key even if it is not registered
        config = get_model_config(model)
    except UnsupportedKey as mistake:
        yield mistake
        return
    if config is None:
        return

    # Each is worked out, and so validated, when it is first read.
    for lazy_attribute in ("scope_chain", "owners"):
        try:
            getattr(config, lazy_attribute)
        except (BadScope, BadOwner, UnsupportedKey) as mistake:
            yield mistake


def check_deletes(**kwargs: Any) -> list[CheckMessage]:
    """Warn of ``DB_CASCADE``, which sends none of the signals that clean up a row's rules."""
    warnings: list[CheckMessage] = []
    for model in registered_models():
        for field in model._meta.local_fields:
            if field.remote_field is None:
                continue
            # By name, because older versions of Django have no DB_CASCADE to import.
            if getattr(field.remote_field.on_delete, "__name__", "") != "DB_CASCADE":
                continue
            warnings.append(
                Warning(
                    f"{field} deletes rows in the database, which leaves their rules behind.",
                    hint=(
                        "Use on_delete=CASCADE, or run 'manage.py authz verify --fix' after "
                        "deleting."
                    ),
                    obj=model,
                    id="goiter_authz.W001",
                )
            )
    return warnings


def check_managers(**kwargs: Any) -> list[CheckMessage]:
    """Django uses a model's default and base managers itself, often with no current scope."""
    errors: list[CheckMessage] = []
    for model in apps.get_models():
        managers = (model._default_manager, model._base_manager)
        if any(isinstance(manager, StrictScopedManager) for manager in managers):
            errors.append(
                Error(
                    f"The default or base manager of {model._meta.label} is a "
                    "StrictScopedManager, which breaks the admin, dumpdata, migrations and unique "
                    "validation.",
                    hint="Declare another manager before it.",
                    obj=model,
                    id="goiter_authz.E011",
                )
            )
    return errors
