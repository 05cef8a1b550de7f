"""Gives the rows of a fixture this database's keys, and has them dumped after the host's rows."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from django.apps import apps
from django.core.serializers.base import DeserializationError
from django.db import transaction
from django.db.models import Model, QuerySet, signals

from goiter_authz._core.registry import is_registered, registry_listeners
from goiter_authz.models import AuditEntry, Group, GroupMember, Role, RoleAccess
from goiter_authz.models._natural_keys import (
    HostKeyField,
    MissingHostRow,
    local_key,
    resolve_field,
    unresolved_fields,
)


def connect_fixture_receivers() -> None:
    """Call it before connecting any other receiver that reads the policy's key columns."""
    for model in apps.get_models():
        if issubclass(model, Group | Role | GroupMember | RoleAccess):
            signals.pre_save.connect(_resolve_keys, model)
    signals.pre_save.connect(_resolve_keys_of_audit_entry, AuditEntry)
    _declare_dependencies()
    registry_listeners.append(_declare_dependencies)


def _resolve_keys(instance: Model, raw: bool, using: str, **kwargs: Any) -> None:
    if not raw:
        return
    for field in unresolved_fields(instance):
        try:
            resolve_field(instance, field, using)
        except MissingHostRow as error:
            raise DeserializationError(str(error)) from None


def _resolve_keys_of_audit_entry(instance: Model, raw: bool, using: str, **kwargs: Any) -> None:
    """An entry has no natural key, so Django may have dumped it before the rows that it names.

    It then waits for the end of the load, and until then lies in no tenant's scope.
    """
    if not raw:
        return
    for field in unresolved_fields(instance):
        try:
            resolve_field(instance, field, using)
        except MissingHostRow:
            written = getattr(instance, field.attname)
            setattr(instance, field.attname, "")
            transaction.on_commit(partial(_resolve_late, instance, field, written, using), using)


def _resolve_late(entry: Model, field: HostKeyField, written: str, using: str) -> None:
    type_id = field.type_id_of(entry)
    if type_id is None:
        return
    with suppress(MissingHostRow):
        key = local_key(type_id, written, using)
        entries: QuerySet[AuditEntry] = QuerySet(AuditEntry, using=using)
        entries.filter(pk=entry.pk).update(**{field.attname: str(key)})


def _declare_dependencies() -> None:
    """``dumpdata`` writes a model after those in its ``natural_key.dependencies``."""
    hosts = [
        model
        for model in apps.get_models()
        if is_registered(model) and hasattr(model, "natural_key")
    ]
    # Groups and roles share one natural_key() method.
    for tables in ((Group, Role), (GroupMember,), (RoleAccess,)):
        # With a ring, Django would give up on the order of everything in it and after it.
        labels = [host._meta.label for host in hosts if _dumped_before(host).isdisjoint(tables)]
        # The list must not be empty, since Django would then append models to it in place.
        vars(tables[0].natural_key)["dependencies"] = ["contenttypes.ContentType", *labels]


def _dumped_before(model: type[Model]) -> set[type[Model]]:
    """The model, and all that Django must dump before it."""
    found = {model}
    pending = [model]
    while pending:
        for dependency in _direct_dependencies(pending.pop()):
            if dependency not in found:
                found.add(dependency)
                pending.append(dependency)
    return found


def _direct_dependencies(model: type[Model]) -> Iterator[type[Model]]:
    if model._meta.app_config is not Group._meta.app_config:  # ours are what is being worked out
        natural_key = getattr(model, "natural_key", None)
        for label in getattr(natural_key, "dependencies", ()):
            yield apps.get_model(label)
    for field in (*model._meta.fields, *model._meta.many_to_many):
        related_model = field.related_model
        if isinstance(related_model, type) and hasattr(related_model, "natural_key"):
            yield related_model
