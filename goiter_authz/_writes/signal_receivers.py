"""Connects validation, auditing and clean-up to Django's model signals.

That way a plain ``save()`` or ``delete()`` gets them too. Delegation is not checked by
signal, since a missing receiver would let a write through.
"""

from typing import Any

from django.apps import apps
from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, signals

from goiter_authz._core.registry import is_registered, registry_listeners
from goiter_authz._core.user_model import user_model
from goiter_authz._writes.audit_receivers import (
    record_delete,
    record_save,
    remember_deleted_row,
    remember_previous_row,
)
from goiter_authz._writes.cleanup import delete_references, remember_deleted_key
from goiter_authz._writes.validation.groups_and_roles import validate_group_or_role
from goiter_authz._writes.validation.links import end_keys, validate_links
from goiter_authz._writes.validation.memberships import validate_membership
from goiter_authz._writes.validation.rules import validate_rule
from goiter_authz.models import GroupMember, RoleAccess
from goiter_authz.models._base import NamedRow, PolicyRow
from goiter_authz.models._link import Link


def connect() -> None:
    """Connect every receiver. ``AppConfig.ready()`` calls this."""
    # Model by model, since a receiver for all senders would cost every model its fast delete.
    for model in apps.get_models():
        _connect_model(model)
    signals.class_prepared.connect(_connect_model)  # a proxy may be declared later
    _connect_registered_models()
    registry_listeners.append(_connect_registered_models)


def _connect_model(sender: type[Model], **kwargs: Any) -> None:
    if issubclass(sender, PolicyRow):
        signals.pre_save.connect(_before_save, sender)
        signals.post_save.connect(record_save, sender)
        signals.post_delete.connect(record_delete, sender)
    if issubclass(sender, (PolicyRow, user_model(), AuthGroup)):
        signals.pre_delete.connect(remember_deleted_row, sender)


def _connect_registered_models() -> None:
    """This runs again after each later registration. Connecting twice does no harm."""
    for model in apps.get_models():
        if is_registered(model):
            signals.pre_delete.connect(remember_deleted_row, model)
            signals.pre_delete.connect(remember_deleted_key, model)
            signals.post_delete.connect(delete_references, model)


def _before_save(instance: Model, raw: bool, **kwargs: Any) -> None:
    if raw:
        # A fixture may name rows that it has not loaded yet, so it cannot be validated.
        if isinstance(instance, RoleAccess):
            instance.digest = instance._digest()
        return
    _validate(instance)
    remember_previous_row(instance)


def _validate(row: Model) -> None:
    if isinstance(row, NamedRow):
        validate_group_or_role(row)
    elif isinstance(row, RoleAccess):
        validate_rule(row)
    elif isinstance(row, GroupMember):
        validate_membership(row)
    elif isinstance(row, Link):
        validate_links(type(row), [end_keys(row)])
