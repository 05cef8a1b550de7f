"""Protects what depends on a group or role from outside the policy tables."""

from django.db.models import Model, ProtectedError, RestrictedError
from django.db.models.deletion import Collector
from django.utils.translation import gettext as _

from goiter_authz._core.actions import DELETE, MANAGE_ACCESS
from goiter_authz._core.constants import Accessor
from goiter_authz._core.exceptions import NotDelegable, PolicyError
from goiter_authz._core.registry import concrete_model
from goiter_authz._engine.api import can_each
from goiter_authz._engine.refusals import announce_refusal
from goiter_authz._engine.rules.rule_stores import names_used_by_stores
from goiter_authz._writes.delegation.conferred_rules import role_and_including_roles
from goiter_authz._writes.message_names import name_for_actor
from goiter_authz._writes.validation.tenants import fetch_stored
from goiter_authz.models import Role
from goiter_authz.models._base import NamedRow, PolicyRow
from goiter_authz.models._references import policy_database


def require_unused_by_rule_files(by: Accessor, row: NamedRow) -> None:
    """Refuse if a rule file names this group or role, or a role that includes it.

    Files find groups and roles by name, and their rules are not the actor's to change.
    """
    names = {row.name}
    if isinstance(row, Role) and row.pk:
        roles = fetch_stored(Role, role_and_including_roles(row.pk))
        names.update(role.name for role in roles.values())
    names_in_files = names_used_by_stores(str(concrete_model(type(row))._meta.model_name))
    if not names.isdisjoint(names_in_files):
        announce_refusal(by, MANAGE_ACCESS, row)
        raise NotDelegable(
            _("A rule file uses %s, so only a superuser may do this.") % name_for_actor(row)
        )


def require_may_delete_cascade(by: Accessor, row: NamedRow) -> None:
    """Refuse to delete a group or role if host rows that the actor may not delete would go too."""
    host_rows = _host_rows_deleted_with(row)
    if not all(can_each(by, DELETE, host_rows)):
        announce_refusal(by, DELETE, row)
        raise NotDelegable(
            _("Objects that you may not delete would go with %s.") % name_for_actor(row)
        )


def _host_rows_deleted_with(row: NamedRow) -> list[Model]:
    collector = Collector(using=policy_database())
    try:
        collector.collect([row])
    except (ProtectedError, RestrictedError):
        raise PolicyError(_("Other objects still need %s.") % name_for_actor(row)) from None

    host_rows = []
    for instances in (*collector.data.values(), *collector.fast_deletes):
        for instance in instances:
            is_many_to_many_row = instance._meta.auto_created
            if not isinstance(instance, PolicyRow) and not is_many_to_many_row:
                host_rows.append(instance)
    return host_rows
