"""TODO."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.db import transaction

from goiter_authz._writes.audit import current_actor
from goiter_authz.models._references import policy_database


@contextmanager
def policy_transaction(by: object, using: str | None = None) -> Iterator[None]:
    """One transaction, whose audit entries name the actor."""
    actor = current_actor.get() if by is None else by
    with transaction.atomic(using=using or policy_database()), current_actor.set_for_block(actor):
        yield
