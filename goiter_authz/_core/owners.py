"""What the ``owner=`` of a registration means."""

from typing import Literal, NamedTuple

from django.contrib.auth import get_user_model
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model

from goiter_authz._core.field_paths import InvalidPath, resolve_relation_path
from goiter_authz._core.registry import concrete_model


class BadOwner(ImproperlyConfigured):
    """The ``owner=`` of a registration cannot be used."""


class OwnerRelation(NamedTuple):
    """A path from an object to its owners, and the model at the end of it."""

    path: str
    model: type[Model]
    kind: Literal["user", "group", "auth_group"]  # the owner's Principal.kind
    must_be_member: bool


def resolve_owner(model: type[Model], owner: object, must_be_member: bool) -> OwnerRelation:
    """Interpret one value of ``owner=``, or raise ``BadOwner``."""
    argument = f"owner={owner!r} of {model._meta.label}"
    if not isinstance(owner, str):
        raise BadOwner(f"{argument} is not a field path.")
    try:
        path, owner_model = resolve_relation_path(model, owner)
    except InvalidPath as error:
        raise BadOwner(f"{argument}: {error}") from None

    if issubclass(owner_model, concrete_model(get_user_model())):
        return OwnerRelation(path, owner_model, "user", must_be_member)
    # By label, because our Group model imports this module.
    label = owner_model._meta.label
    if label == "goiter_authz.Group":
        return OwnerRelation(path, owner_model, "group", must_be_member)
    if label == "auth.Group":
        return OwnerRelation(path, owner_model, "auth_group", must_be_member)
    raise BadOwner(f"{argument} ends at {label}, not at a user or a Group.")
