"""Who owns a row that someone is saving.

The creator of a row becomes its owner. Naming anyone else, or changing an owner, needs
``manage_access``; the write guard enforces that with the tests here.
"""

from __future__ import annotations

from django.db.models import ForeignKey, Model

from goiter_authz._core.keys import to_key
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._core.owners import OwnerRelation
from goiter_authz._core.rule import Principal
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._guards.relations import relation_named
from goiter_authz._guards.type_aliases import ModelField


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
    if context.identity.user in _owners_named_by_keys(config, obj).values():
        return  # they own it already, by another key
    setattr(obj, field.attname, getattr(context.accessor, field.target_field.attname))


def add_default_owner(context: AccessorContext, config: ModelConfig, obj: Model) -> None:
    """After a new row is saved, add the accessor to its owners if those are many-to-many."""
    field = default_owner_field(context, config)
    if field is not None and field.many_to_many:
        getattr(obj, field.name).add(context.accessor)


def would_reassign_owner(
    context: AccessorContext, config: ModelConfig, obj: Model, before: ObjectRelations | None
) -> bool:
    """Would saving the instance change an owner or, in a new row, name someone else?

    ``before`` is the stored row, or None for a new one.
    """
    named_owners = _owners_named_by_keys(config, obj)
    if before is None:
        harmless = (None, context.identity.user)
        return any(principal not in harmless for principal in named_owners.values())
    stored_owners = dict(before.owners)
    return any(stored_owners.get(owner) != principal for owner, principal in named_owners.items())


def has_reassigned_owner(
    context: AccessorContext, after: ObjectRelations, before: ObjectRelations | None
) -> bool:
    """The same question after the save, when many-to-many owners and longer paths show too."""
    if before is not None:
        return set(before.owners) != set(after.owners)
    own_fields = _owner_fields(after.config)
    for owner, principal in after.owners:
        if owner in own_fields and principal != context.identity.user:
            return True
    return False


def _owner_fields(config: ModelConfig) -> dict[OwnerRelation, ModelField]:
    """Return the owners that a field of the model itself names, rather than a longer path."""
    meta = config.model._meta
    fields = {field.name: field for field in (*meta.fields, *meta.many_to_many)}
    return {owner: fields[owner.path] for owner in config.owners if owner.path in fields}


def _owners_named_by_keys(config: ModelConfig, obj: Model) -> dict[OwnerRelation, Principal | None]:
    """Return whom each of the instance's own foreign keys names as an owner."""
    named_owners: dict[OwnerRelation, Principal | None] = {}
    for owner, field in _owner_fields(config).items():
        if not isinstance(field, ForeignKey):
            continue
        key = getattr(obj, field.attname)
        if key is not None and not field.target_field.primary_key:
            key = getattr(obj, field.name).pk  # the foreign key has a to_field
        if key is None:
            named_owners[owner] = None
        else:
            named_owners[owner] = Principal(owner.kind, to_key(owner.model, key))
    return named_owners
