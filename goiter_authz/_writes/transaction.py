"""The transaction in which every write to the policy runs."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.db import transaction

from goiter_authz._core.constants import Accessor
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._writes.audit_actor import current_actor
from goiter_authz.models._references import MissingModel, policy_database


@contextmanager
def policy_transaction(by: Accessor | None, using: str | None = None) -> Iterator[None]:
    """Open an atomic block whose audit entries name ``by``.

    Without ``by``, the actor of an enclosing block stays in place. That only affects the audit
    log: it does not make the inner write a delegated one.
    """
    actor = current_actor.get() if by is None else by
    with transaction.atomic(using=using or policy_database()), current_actor.set_for_block(actor):
        try:
            yield
        except MissingModel as error:
            raise PolicyError(f"{error} Run 'manage.py authz verify' to find such rows.") from error
