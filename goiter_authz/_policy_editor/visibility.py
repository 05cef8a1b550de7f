"""The part of the policy that an accessor manages."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, Q, QuerySet

from goiter_authz._core.actions import MANAGE
from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.registry import entries
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.checks import evaluate as check
from goiter_authz._engine.lists import list_objects as lists
from goiter_authz._engine.lists import membership_filters as members
from goiter_authz._engine.lists.filter_builder import ALL_ROWS, NOTHING
from goiter_authz._sql import key_sets
from goiter_authz._sql.builder import KeySet
from goiter_authz._sql.key_subquery import Keys, compiled, union
from goiter_authz.models import AuditEntry, Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import rows, type_id


def manages_root(inquiry: Inquiry) -> bool:
    return check.judge(inquiry, MANAGE).allowed


def manages_any(inquiry: Inquiry) -> bool:
    def read() -> bool:
        return manages_root(inquiry) or any(
            rows(model).filter(test).exists() for model, test in _managed(inquiry)
        )

    return inquiry.known.one(("manages", inquiry.whose), read)


def managed_rows(inquiry: Inquiry, model: type[Model]) -> Q:
    try:
        return lists.permitted(inquiry, MANAGE, model)
    except NotListable:
        return NOTHING  # such rows are still managed from their own Access page


def _managed(inquiry: Inquiry) -> Iterator[tuple[type[Model], Q]]:
    for entry in entries():
        if (
            entry.model is entry.root
            and (test := managed_rows(inquiry, entry.model)) is not NOTHING
        ):
            yield entry.model, test


def _pointing(inquiry: Inquiry, prefix: str, build: Callable[..., str]) -> Q:
    """Our rows whose columns with this prefix point at a managed row."""
    whole, sets = [], list[KeySet]()
    for model, test in _managed(inquiry):
        if test is ALL_ROWS:
            whole.append(type_id(model))
        else:
            keys = partial(compiled, rows(model).filter(test).values("pk").query)
            sets.append(partial(build, model, keys))
    found = Q(**{f"{prefix}_type__in": whole})
    return found | Q(pk__in=Keys(partial(union, sets), inquiry.now)) if sets else found


def _scoped(inquiry: Inquiry, table: type[Model], prefix: str = "scope") -> Q:
    return _pointing(inquiry, prefix, partial(key_sets.scoped_to, table, prefix))


def policy(inquiry: Inquiry, table: Any) -> QuerySet[Any]:
    """The groups, members, roles, rules or audit entries."""
    found: QuerySet[Any] = rows(table)
    if inquiry.settled is not None:
        return found if inquiry.settled else found.none()
    if table is GroupMember:
        return found.filter(group__in=policy(inquiry, Group))
    test, at_root = _scoped(inquiry, table), Q(scope_type=None)
    if table is AuditEntry:
        gone = Q(scope_is_gone=True)
        test = (test & ~gone) | (gone & _scoped(inquiry, table, "tenant"))
        at_root |= gone
    elif table is RoleAccess:
        test |= Q(target_kind="object") & _pointing(inquiry, "target", key_sets.rules_on)
    return found.filter(test | at_root if manages_root(inquiry) else test)


def usable_roles(inquiry: Inquiry) -> QuerySet[Role]:
    """Those that they manage, those at ROOT, and those of the scopes around their own."""
    around = inquiry.facts_at(inquiry.group_scopes).values()
    test = Q(scope_type=None) | Q(pk__in=policy(inquiry, Role))
    for ref in {scope for facts in around for scope in facts.scopes}:
        test |= Q(scope_type=type_id(ref.model), scope_id=str(ref.key))
    return rows(Role).filter(test)


def users(inquiry: Inquiry) -> QuerySet[Any]:
    """The actor, and whoever is in a group or holds a rule that they manage."""
    if manages_root(inquiry):
        return rows(user_model())
    groups = partial(compiled, policy(inquiry, Group).values("pk").query)
    holders = policy(inquiry, RoleAccess).filter(user__isnull=False).values("user")
    test = members.users_in(groups, inquiry.now) | Q(pk__in=holders) | Q(pk=inquiry.key)
    return rows(user_model()).filter(test)


def auth_groups(inquiry: Inquiry) -> QuerySet[Any]:
    """They belong to no tenant."""
    return rows(AuthGroup) if manages_root(inquiry) else rows(AuthGroup).none()


def links(inquiry: Inquiry, thing: Group | Role) -> QuerySet[Any]:
    """The parents of a group, or the roles that a role includes."""
    if isinstance(thing, Role):
        return usable_roles(inquiry).filter(included_by=thing)
    return policy(inquiry, Group).filter(children=thing)
