"""The owner of a new row. Its creator becomes one; naming another needs ``manage_access``."""

from __future__ import annotations

from collections import defaultdict

from django.db.models import ForeignKey, ManyToManyField, Model

from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._core.owners import OwnerRelation
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.relations import relation_named
from goiter_authz._guards.type_aliases import ModelField
from goiter_authz._guards.writes.path_steps import (
    AnyForeignKey,
    AnyManyToMany,
    through_columns,
)
from goiter_authz._guards.writes.rows import load_rows
from goiter_authz._guards.writes.statements import is_same_value
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz._writes.impersonation import may_lead_to_real_account
from goiter_authz.models._references import unfiltered


def default_owner_field(context: AccessorContext, config: ModelConfig) -> ModelField | None:
    """Return the field in which the accessor becomes the owner of a new row, if there is one.

    It is the first owner field that names a user, foreign keys before many-to-many fields. Forms
    and serializers do not require it, since the write guard fills it in.
    """
    if context.identity.user is None:
        return None
    user_fields = [field for owner, field in _owner_fields(config).items() if owner.kind == "user"]
    for field in user_fields:
        if not field.many_to_many:
            return field
    return user_fields[0] if user_fields else None


def is_user_owner_field(model: type[Model] | None, name: str) -> bool:
    """Does this attribute of the model name a user who owns the row?"""
    config = get_model_config(model) if model else None
    relation = relation_named(model, name)
    if config is None or relation is None:
        return False
    return any(owner.path == relation.name and owner.kind == "user" for owner in config.owners)


def set_default_owner(context: AccessorContext, config: ModelConfig, obj: Model) -> None:
    """Before a new row is saved, put the accessor in its owner key if that is empty."""
    field = default_owner_field(context, config)
    if not isinstance(field, ForeignKey) or getattr(obj, field.attname) is not None:
        return
    for owner_key in _owner_keys(config):
        if is_accessor(context, owner_key, getattr(obj, owner_key.attname)):
            return  # they own it already, by another key
    setattr(obj, field.attname, getattr(context.accessor, field.target_field.attname))


def names_another_owner(context: AccessorContext, config: ModelConfig, obj: Model) -> bool:
    """Does one of a new row's own keys name an owner other than the accessor?"""
    for owner_key in _owner_keys(config):
        value = getattr(obj, owner_key.attname)
        if value is not None and not is_accessor(context, owner_key, value):
            return True
    return False


def names_real_account(config: ModelConfig, obj: Model) -> bool:
    """Does one of a new row's own keys make an owner of whoever is impersonating the accessor?"""
    return any(
        may_lead_to_real_account(key, getattr(obj, key.attname)) for key in _owner_keys(config)
    )


def add_default_owners(guard: WriteGuard) -> None:
    """Add the accessor to the owners of each new row, where those are a many-to-many field.

    This waits for the end of the block, since a form sets such a field after it saves the row.
    """
    context = guard.context()
    refs_by_config: dict[ModelConfig, list[RowRef]] = defaultdict(list)
    for ref, new_row in guard.new_rows.items():
        if new_row.awaits_default_owner:
            refs_by_config[new_row.config].append(ref)
    for config, refs in refs_by_config.items():
        field = default_owner_field(context, config)
        if isinstance(field, ManyToManyField):
            _link_accessor(context, field, load_rows(config.model, [ref.key for ref in refs]))
        else:
            for ref in refs:
                guard.new_rows[ref].awaits_default_owner = False


def _link_accessor(
    context: AccessorContext, field: AnyManyToMany, rows: dict[object, Model]
) -> None:
    if len(rows) == 1:
        (row,) = rows.values()
        getattr(row, field.name).add(context.accessor)  # as usual, with its signals
        return
    row_end, user_end = through_columns(field)
    links = unfiltered(row_end.model)
    linked = set(
        links.filter(**{user_end.name: context.accessor}).values_list(row_end.attname, flat=True)
    )
    links.bulk_create(
        row_end.model(**{row_end.name: row, user_end.name: context.accessor})
        for row in rows.values()
        if getattr(row, row_end.target_field.attname) not in linked
    )


def _owner_fields(config: ModelConfig) -> dict[OwnerRelation, ModelField]:
    """Return the owners that a field of the model itself names, rather than a longer path."""
    meta = config.model._meta
    fields = {field.name: field for field in (*meta.fields, *meta.many_to_many)}
    return {owner: fields[owner.path] for owner in config.owners if owner.path in fields}


def _owner_keys(config: ModelConfig) -> list[AnyForeignKey]:
    return [field for field in _owner_fields(config).values() if isinstance(field, ForeignKey)]


def is_accessor(context: AccessorContext, key: AnyForeignKey, value: object) -> bool:
    """Does this value of a foreign key name the accessor?"""
    accessor: object = context.accessor
    if context.identity.user is None or not issubclass(key.related_model, user_model()):
        return False
    own_value = getattr(accessor, key.target_field.attname, None)
    return value is not None and is_same_value(key, own_value, value)
