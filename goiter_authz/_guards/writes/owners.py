"""Who owns a row that someone is saving."""

from typing import Any

from django.db.models import Model

from goiter_authz._core.keys import to_key
from goiter_authz._core.registry import ModelConfig, OwnerRelation
from goiter_authz._core.rule import Principal
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.snapshot.object_relations import ObjectRelations


def owner_fields(config: ModelConfig) -> dict[OwnerRelation, Any]:
    """The fields of the model itself that name owners."""
    fields = {
        each.name: each for each in (*config.model._meta.fields, *config.model._meta.many_to_many)
    }
    return {owner: fields[owner.path] for owner in config.owners if owner.path in fields}


def claimed_field(config: ModelConfig) -> Any:
    """The field that makes a creator the owner: the first that names a user, keys before links."""
    fields = [field for owner, field in owner_fields(config).items() if owner.kind == "user"]
    return min(fields, key=lambda field: bool(field.many_to_many), default=None)


def _named(config: ModelConfig, obj: Model) -> dict[OwnerRelation, Principal | None]:
    """Whom the instance's own foreign keys name."""
    found: dict[OwnerRelation, Principal | None] = {}
    for owner, field in owner_fields(config).items():
        if not field.many_to_many:
            key = getattr(obj, field.attname)
            if key is not None and not field.target_field.primary_key:
                key = getattr(obj, field.name).pk
            found[owner] = None if key is None else Principal(owner.kind, to_key(owner.model, key))
    return found


def claim(context: AccessorContext, config: ModelConfig, obj: Model) -> None:
    """Make the accessor the owner of a new row, if it has a free key for that."""
    field = claimed_field(config)
    is_free = field and not field.many_to_many and getattr(obj, field.attname) is None
    if (
        is_free
        and context.identity.user
        and context.identity.user not in _named(config, obj).values()
    ):
        setattr(obj, field.attname, getattr(context.accessor, field.target_field.attname))


def claim_by_link(context: AccessorContext, relations: ObjectRelations, obj: Model) -> None:
    field = claimed_field(relations.config)
    if context.identity.user and field and field.many_to_many:
        getattr(obj, field.name).add(context.accessor)


def reassigns(
    context: AccessorContext, config: ModelConfig, obj: Model, before: ObjectRelations | None
) -> bool:
    """Would saving the instance change an owner or, in a new row, name someone else?"""
    named = _named(config, obj)
    if before is None:
        return not {*named.values()} <= {None, context.identity.user}
    stored = dict(before.owners)
    return any(stored.get(owner) != principal for owner, principal in named.items())


def changed_hands(
    context: AccessorContext, relations: ObjectRelations, before: ObjectRelations | None
) -> bool:
    """The same of a saved row, where links and paths show too."""
    if before:
        return set(before.owners) != set(relations.owners)
    own = owner_fields(relations.config)
    return any(
        owner in own and principal != context.identity.user for owner, principal in relations.owners
    )
