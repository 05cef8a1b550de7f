"""Names rows in the errors of a write, which are shown to whoever the write was made for."""

from copy import copy

from django.db.models import Model

from goiter_authz._core.keys import RowRef
from goiter_authz._core.wording import display_name, quoted
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.wording.reader_names import ReaderNames
from goiter_authz._writes.audit_actor import current_actor
from goiter_authz.models._references import name_of_row, unfiltered


def name_for_actor(value: object) -> str:
    """Like ``display_name``, but a row that is hidden from the write's actor goes unnamed."""
    actor = current_actor.get()
    if actor is None or not isinstance(value, Model):
        return display_name(value)
    return ReaderNames(AccessorContext(actor)).name(value)


def may_name_to_actor(row: Model) -> bool:
    actor = current_actor.get()
    if actor is None:
        return True
    names = ReaderNames(AccessorContext(actor))
    row = copy(row)  # the caller's instance keeps its full name
    names.prepare([row])
    return names.may_name(row)


def short_name_for_actor(row: Model) -> str:
    """For a list of rows of one kind. Without an actor, it leaves the kind out."""
    if current_actor.get() is None:
        return quoted(row)
    return name_for_actor(row)


def describe_for_actor(ref: RowRef | None) -> str:
    """The same for a row that is not loaded, and may be gone. None is ROOT."""
    if ref is None:
        return "ROOT"
    row = unfiltered(ref.model).filter(pk=ref.key).first()
    if row is None or current_actor.get() is None:
        return name_of_row(ref, row)
    return name_for_actor(row)
