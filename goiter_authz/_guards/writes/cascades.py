"""Tells the writes that Django makes as a part of a delete from those that only coincide with it.

The application's signal receivers run in the middle of a delete, and what they write is judged.
"""

from collections.abc import Collection

from django.contrib.contenttypes.fields import GenericForeignKey
from django.db import connections, models
from django.db.models import ForeignKey, Model

from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import get_model_config, key_or_none
from goiter_authz._core.registry import is_registered
from goiter_authz._guards.writes.path_steps import AnyForeignKey
from goiter_authz._guards.writes.rows import load_rows_where, ref_of
from goiter_authz._guards.writes.statements import RowValues, Update
from goiter_authz._guards.writes.write_guard import WriteGuard

_NEVER_SETS_A_KEY = (models.CASCADE, models.PROTECT, models.RESTRICT, models.DO_NOTHING)
_NEVER_CASCADES = (models.SET_NULL, models.SET_DEFAULT, models.PROTECT, models.DO_NOTHING)


def is_doomed(guard: WriteGuard, model: type[Model], value: object) -> bool:
    """Is the row with this primary key among those that are being deleted?"""
    config = get_model_config(model)
    if config is None:
        return False
    ref = (config.base_model, key_or_none(config, value))
    return any(ref in pending.judged_refs for pending in guard.pending_deletes.values())


def link_cascades(guard: WriteGuard, table: type[Model], row: RowValues) -> bool:
    """Does this row of an unregistered table go because a row that it points at does?"""
    for field in table._meta.local_concrete_fields:
        if not isinstance(field, ForeignKey) or not field.target_field.primary_key:
            continue
        if is_doomed(guard, field.related_model, row[field.attname]):
            return True
    return False


def cascade_sources(row: Model) -> set[RowRef]:
    """The other registered rows whose deletion could take this one along."""
    sources: set[RowRef] = set()
    for field in row._meta.concrete_fields:
        if isinstance(field, ForeignKey) and field.remote_field.on_delete not in _NEVER_CASCADES:
            sources |= _targets(field, [getattr(row, field.attname)])
    for private_field in row._meta.private_fields:
        if isinstance(private_field, GenericForeignKey):
            target = getattr(row, private_field.name)
            if target is not None and is_registered(target.__class__):
                sources.add(ref_of(target))
    return sources - {ref_of(row)}


def is_on_delete(guard: WriteGuard, update: Update) -> bool:
    """Is this ``SET_NULL`` or the like at work? It was judged as a part of its delete."""
    if not guard.pending_deletes or len(update.new_values) != 1:
        return False
    ((field, value),) = update.new_values.items()
    if not isinstance(field, ForeignKey):
        return False
    # Where constraints cannot be deferred, a cascade clears a nullable key before it deletes.
    clears_first = (
        field.remote_field.on_delete is models.CASCADE
        and value is None
        and not connections[update.using].features.can_defer_constraint_checks
    )
    if field.remote_field.on_delete in _NEVER_SETS_A_KEY and not clears_first:
        return False
    if field.remote_field.on_delete is models.SET_NULL and value is not None:
        return False
    if not is_registered(field.related_model):
        return True  # the guard is not told which of those rows go

    old_values = [row[field.attname] for row in update.matching_rows()]
    doomed_refs: set[RowRef] = set()
    for pending in guard.pending_deletes.values():
        doomed_refs |= pending.judged_refs
    return None not in old_values and _targets(field, old_values) <= doomed_refs


def _targets(field: AnyForeignKey, values: Collection[object]) -> set[RowRef]:
    """The registered rows that these values of a foreign key name."""
    config = get_model_config(field.related_model)
    if config is None:
        return set()
    if not field.target_field.primary_key:
        return {ref_of(row) for row in load_rows_where(config, field.target_field.name, values)}
    keys = [key_or_none(config, value) for value in values if value is not None]
    return {RowRef(config.base_model, key) for key in keys if key is not None}
