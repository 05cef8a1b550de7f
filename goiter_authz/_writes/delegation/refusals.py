"""The errors of the escalation check. Each sends ``access_denied`` and raises NotDelegable.

The messages are shown to the actor, so they name only rows that the actor may know of.
"""

from typing import NoReturn

from django.db.models import Model
from django.utils.translation import gettext as _

from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.exceptions import NotDelegable
from goiter_authz._core.wording import accessor_name, quoted
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.refusals import announce_refusal
from goiter_authz._engine.wording.reader_names import ReaderNames
from goiter_authz._writes.delegation.required_permissions import ANY_OTHER_ACTION, Permission


def refuse_not_manager(context: AccessorContext, row: Model | None) -> NoReturn:
    """The actor lacks ``manage_access`` on a row, or at ROOT if it is None."""
    message = _needs_manage_access(context, row)
    announce_refusal(context.accessor, MANAGE_ACCESS, row)
    raise NotDelegable(message)


def refuse_conditions_and_priorities(context: AccessorContext) -> NoReturn:
    message = _needs_manage_access(context, None)
    reason = _("Conditions and priorities need it there.")
    announce_refusal(context.accessor, MANAGE_ACCESS, None)
    raise NotDelegable(f"{message} {reason}")


def refuse_not_held(context: AccessorContext, permission: Permission) -> NoReturn:
    template = _("%(who)s cannot give %(action)s on %(what)s, since they do not hold it.")
    _refuse_permission(context, permission, template)


def refuse_not_held_long_enough(context: AccessorContext, permission: Permission) -> NoReturn:
    template = _("%(who)s cannot give %(action)s on %(what)s for longer than they hold it.")
    _refuse_permission(context, permission, template)


def refuse_real_account(context: AccessorContext) -> NoReturn:
    announce_refusal(context.accessor, MANAGE_ACCESS, None)
    raise NotDelegable(
        _("While you impersonate somebody, you cannot give your own account access.")
    )


def refuse_stranger(context: AccessorContext) -> NoReturn:
    announce_refusal(context.accessor, MANAGE_ACCESS, None)
    template = _("%(who)s can name only users who already belong to the tenant.")
    raise NotDelegable(template % {"who": accessor_name(context.accessor)})


def refuse_foreign_role(context: AccessorContext) -> NoReturn:
    announce_refusal(context.accessor, MANAGE_ACCESS, None)
    raise NotDelegable(_("A membership cannot hold a role of another scope."))


def refuse_disputed_role(context: AccessorContext) -> NoReturn:
    announce_refusal(context.accessor, MANAGE_ACCESS, None)
    raise NotDelegable(
        _("Where tenants share a scope, a role's name must mean the same role to all of them.")
    )


def _needs_manage_access(context: AccessorContext, row: Model | None) -> str:
    where = "ROOT" if row is None else _visible_name(context, row)
    template = _("%(who)s needs manage_access on %(where)s.")
    return template % {"who": accessor_name(context.accessor), "where": where}


def _refuse_permission(context: AccessorContext, permission: Permission, template: str) -> NoReturn:
    if permission.action == ANY_OTHER_ACTION:
        action = _("every action")
    else:
        action = quoted(permission.action)
    what = _describe_target(context, permission.target)
    if permission.scope:
        what += " " + _("within %s") % _visible_name(context, permission.scope)

    announce_refusal(context.accessor, permission.action, permission.target)
    who = accessor_name(context.accessor)
    raise NotDelegable(template % {"who": who, "action": action, "what": what})


def _describe_target(context: AccessorContext, target: Model | type[Model] | None) -> str:
    if target is None:
        return _("no target")
    if isinstance(target, Model):
        return _visible_name(context, target)
    return _("every %s") % target._meta.verbose_name


def _visible_name(context: AccessorContext, row: Model) -> str:
    return ReaderNames(context).name(row)
