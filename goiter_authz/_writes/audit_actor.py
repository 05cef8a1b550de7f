"""Works out who an audit entry should name as having made a change."""

from typing import NamedTuple

from django.db.models import Model
from django.http import HttpRequest

from goiter_authz._core.block_value import BlockValue
from goiter_authz._core.constants import Accessor
from goiter_authz._core.keys import MAX_KEY_LENGTH
from goiter_authz._core.user_model import user_model
from goiter_authz._tenancy.request import accessor_of, current_request
from goiter_authz._writes.impersonation import impersonator_keys
from goiter_authz.models._references import unfiltered

# The ``by`` argument of the write that is in progress.
current_actor = BlockValue[Accessor | None]("actor")


class Attribution(NamedTuple):
    """The columns of an audit entry that say who acted."""

    actor: str
    actor_id: str
    acting_as: str


_NOBODY = Attribution(actor="", actor_id="", acting_as="")


def current_attribution() -> Attribution:
    """Name the write's ``by`` or, failing that, the user of the current request.

    During an impersonation the real person is the actor, and the other is ``acting_as``.
    """
    request = current_request.get()
    actor = current_actor.get() or accessor_of(request)
    if not actor.is_authenticated:
        return _NOBODY
    impersonator = get_impersonator(request)
    if impersonator:
        return attribute_to(impersonator, acting_as=actor)
    return attribute_to(actor)


def attribute_to(actor: Accessor | str, acting_as: Accessor | None = None) -> Attribution:
    """``actor`` is a string only for an impersonator whose user row is gone."""
    return Attribution(actor=_name_of(actor), actor_id=_id_of(actor), acting_as=_name_of(acting_as))


def get_impersonator(request: HttpRequest | None) -> Accessor | str | None:
    """The real person behind a request, if they are impersonating somebody.

    django-hijack keeps the impersonators' keys in the session, earliest first. If that user has
    been deleted since, a label with their key is returned instead.
    """
    keys = impersonator_keys(request)
    if not keys:
        return None
    key = keys[0]
    user: Accessor | None = unfiltered(user_model()).filter(pk=key).first()
    return user or f"user {key}"


def _name_of(actor: Accessor | str | None) -> str:
    if isinstance(actor, Model):
        return str(actor.get_username())
    return str(actor or "")


def _id_of(actor: Accessor | str) -> str:
    """A user's primary key, or an operator's subject."""
    key = actor.pk if isinstance(actor, Model) else getattr(actor, "subject", None)
    if key is None:
        return ""
    return str(key)[:MAX_KEY_LENGTH]
