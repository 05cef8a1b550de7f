"""Who owns a row that someone is saving."""

from typing import Any

from django.db.models import Model

from goiter_authz._core.keys import to_key
from goiter_authz._core.registry import Entry, Owner
from goiter_authz._core.rule import Principal
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.snapshot.object_relations import Facts


def owner_fields(entry: Entry) -> dict[Owner, Any]:
    """The fields of the model itself that name owners."""
    fields = {
        each.name: each for each in (*entry.model._meta.fields, *entry.model._meta.many_to_many)
    }
    return {owner: fields[owner.path] for owner in entry.owners if owner.path in fields}


def claimed_field(entry: Entry) -> Any:
    """The field that makes a creator the owner: the first that names a user, keys before links."""
    fields = [field for owner, field in owner_fields(entry).items() if owner.kind == "user"]
    return min(fields, key=lambda field: bool(field.many_to_many), default=None)


def _named(entry: Entry, obj: Model) -> dict[Owner, Principal | None]:
    """Whom the instance's own foreign keys name."""
    found: dict[Owner, Principal | None] = {}
    for owner, field in owner_fields(entry).items():
        if not field.many_to_many:
            key = getattr(obj, field.attname)
            if key is not None and not field.target_field.primary_key:
                key = getattr(obj, field.name).pk
            found[owner] = None if key is None else Principal(owner.kind, to_key(owner.model, key))
    return found


def claim(inquiry: Inquiry, entry: Entry, obj: Model) -> None:
    """Make the accessor the owner of a new row, if it has a free key for that."""
    field = claimed_field(entry)
    is_free = field and not field.many_to_many and getattr(obj, field.attname) is None
    if is_free and inquiry.user and inquiry.user not in _named(entry, obj).values():
        setattr(obj, field.attname, getattr(inquiry.accessor, field.target_field.attname))


def claim_by_link(inquiry: Inquiry, facts: Facts, obj: Model) -> None:
    field = claimed_field(facts.entry)
    if inquiry.user and field and field.many_to_many:
        getattr(obj, field.name).add(inquiry.accessor)


def reassigns(inquiry: Inquiry, entry: Entry, obj: Model, before: Facts | None) -> bool:
    """Would saving the instance change an owner or, in a new row, name someone else?"""
    named = _named(entry, obj)
    if before is None:
        return not {*named.values()} <= {None, inquiry.user}
    stored = dict(before.owners)
    return any(stored.get(owner) != principal for owner, principal in named.items())


def changed_hands(inquiry: Inquiry, facts: Facts, before: Facts | None) -> bool:
    """The same of a saved row, where links and paths show too."""
    if before:
        return set(before.owners) != set(facts.owners)
    own = owner_fields(facts.entry)
    return any(owner in own and principal != inquiry.user for owner, principal in facts.owners)
