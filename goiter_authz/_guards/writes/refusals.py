"""The write guard's refusals. Each names its cause and the kind of row, and never the row."""

from django.db.models import Model
from django.utils.translation import gettext as _

from goiter_authz._core.actions import ADD, CHANGE, DELETE, MANAGE_ACCESS
from goiter_authz._core.exceptions import AccessDenied
from goiter_authz._engine.refusals import announce_refusal


def _refusal(accessor: object, action: str, target: Model | type[Model], text: str) -> AccessDenied:
    announce_refusal(accessor, action, target)
    return AccessDenied(text % {"model": target._meta.verbose_name})


def may_not_add(accessor: object, obj: Model) -> AccessDenied:
    text = _("You do not have permission to add this %(model)s here, or with these fields.")
    return _refusal(accessor, ADD, obj, text)


def may_not_move(accessor: object, row: Model) -> AccessDenied:
    text = _("Moving this %(model)s needs permission to add it at its destination.")
    return _refusal(accessor, ADD, row, text)


def may_not_change(accessor: object, row: Model) -> AccessDenied:
    text = _("You do not have permission to change this %(model)s, or these fields of it.")
    return _refusal(accessor, CHANGE, row, text)


def may_not_delete(accessor: object, row: Model) -> AccessDenied:
    text = _("You do not have permission to delete a %(model)s that this would delete.")
    return _refusal(accessor, DELETE, row, text)


def may_not_set_owner(accessor: object, target: Model | type[Model]) -> AccessDenied:
    text = _("Changing who owns a %(model)s needs permission to manage access to it.")
    return _refusal(accessor, MANAGE_ACCESS, target, text)


def may_not_leave_tenant(accessor: object, row: Model) -> AccessDenied:
    text = _("Moving this %(model)s to another tenant needs permission to manage access to it.")
    return _refusal(accessor, MANAGE_ACCESS, row, text)


def may_not_escape_deny(accessor: object, row: Model) -> AccessDenied:
    text = _(
        "Doing this to this %(model)s would lift a restriction on you, which needs permission to "
        "manage access."
    )
    return _refusal(accessor, MANAGE_ACCESS, row, text)


def may_not_change_seat_roles(accessor: object, model: type[Model]) -> AccessDenied:
    text = _(
        "Doing this to this %(model)s would give members in it another role, with access that you "
        "may not give."
    )
    return _refusal(accessor, MANAGE_ACCESS, model, text)


def may_not_change_key(accessor: object, row: Model) -> AccessDenied:
    text = _("Changing the key of this %(model)s needs permission to manage access to it.")
    return _refusal(accessor, MANAGE_ACCESS, row, text)


def may_not_extend(accessor: object, row: Model) -> AccessDenied:
    text = _("Turning this %(model)s into another kind needs permission to manage access to it.")
    return _refusal(accessor, MANAGE_ACCESS, row, text)


def may_not_hand_out_access(accessor: object, model: type[Model]) -> AccessDenied:
    text = _("This change to a %(model)s would give access that you may not give.")
    return _refusal(accessor, MANAGE_ACCESS, model, text)


def cannot_judge(accessor: object, model: type[Model], reason: str) -> AccessDenied:
    """For the developer, so it is not translated."""
    announce_refusal(accessor, CHANGE, model)
    return AccessDenied(
        f"This write to {model._meta.label} cannot be checked, because {reason}. If it is the "
        "application's own doing, make it inside authz.trusted()."
    )
