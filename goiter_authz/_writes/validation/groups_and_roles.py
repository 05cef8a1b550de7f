"""What a group or a role must be like to be stored."""

from goiter_authz._core.action_names import clean_action
from goiter_authz._core.exceptions import Duplicate, PolicyError
from goiter_authz._core.wording import display_name, quoted
from goiter_authz._languages.limits import check_nesting, check_role_size
from goiter_authz._languages.rule_terms import check_metadata, check_text
from goiter_authz._writes.message_names import (
    describe_for_actor,
    name_for_actor,
)
from goiter_authz._writes.validation.tenants import LockedRows
from goiter_authz.models import Role
from goiter_authz.models._base import MAX_NAME_LENGTH, NamedRow
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._references import unfiltered


def validate_group_or_role(row: NamedRow) -> None:
    """Check a row that is about to be saved, both in itself and against the database."""
    clean_group_or_role(row)
    _require_unique_name(row)
    previous = None
    if row.pk:
        previous = unfiltered(type(row)).filter(pk=row.pk).first()
    if previous is None:
        LockedRows([row._scope_ref])  # the scope must exist, and stay until the row is in
    else:
        validate_change(previous, row)


def clean_group_or_role(row: NamedRow) -> None:
    """Check a row's own values, and bring them into their stored form."""
    kind = row._meta.verbose_name
    check_text(f"A {kind}'s name", row.name, MAX_NAME_LENGTH)
    if not row.name:
        raise PolicyError(f"A {kind} needs a name.")
    row.scope_id = str(row.scope_id)

    check_metadata(getattr(row, "metadata", None))
    if isinstance(row, Role):
        _clean_actions(row)


def _clean_actions(role: Role) -> None:
    check_nesting("The list of actions", role.actions)
    if not isinstance(role.actions, list | tuple | set | frozenset):
        raise PolicyError(f"The actions of {display_name(role)} must be a list: {role.actions!r}.")
    actions = [clean_action(action) for action in role.actions]
    role.actions = list(dict.fromkeys(actions))
    check_role_size(role.actions)


def _require_unique_name(row: NamedRow) -> None:
    in_scope = unfiltered(type(row)).filter(scope_type=row.scope_type_id, scope_id=row.scope_id)
    if in_scope.filter(name=row.name).exclude(pk=row.pk).exists():
        scope = describe_for_actor(row._scope_ref)
        raise Duplicate(
            f"There is a {row._meta.verbose_name} {quoted(row.name)} in {scope} "
            "already. Use that one, or another name."
        )


def validate_change(previous: NamedRow, row: NamedRow) -> None:
    if previous._scope_ref != row._scope_ref:
        # Its members, links and rules were all checked against the old scope.
        old_scope = describe_for_actor(previous._scope_ref)
        new_scope = describe_for_actor(row._scope_ref)
        raise PolicyError(
            f"{name_for_actor(previous)} cannot move from {old_scope} to {new_scope}. "
            f"Make a new {row._meta.verbose_name} there instead."
        )
    if previous.name != row.name and OWN_GROUP in (previous.name, row.name):
        raise PolicyError(
            f"{name_for_actor(previous)} cannot be renamed: the name {quoted(OWN_GROUP)} marks an "
            "object's own group."
        )
