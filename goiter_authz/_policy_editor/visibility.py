"""The part of the policy that an accessor manages."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, Q, QuerySet

from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.registry import all_model_configs
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._engine.membership_filters import users_in_groups
from goiter_authz._sql.builder import KeySet
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS
from goiter_authz._sql.key_sets import (
    FromQuery,
    PolicyRowsScopedTo,
    RulesOnRows,
    UnionOf,
)
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz.models import AuditEntry, Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import content_type_id, unfiltered


def manages_root(context: AccessorContext) -> bool:
    return evaluate(context, MANAGE_ACCESS).allowed


def manages_any(context: AccessorContext) -> bool:
    def read() -> bool:
        return manages_root(context) or any(
            unfiltered(model).filter(test).exists() for model, test in _managed(context)
        )

    return context.snapshot.cache.get_or_read(("manages", context.identity.cache_key), read)


def managed_rows(context: AccessorContext, model: type[Model]) -> Q:
    try:
        return permitted_filter(context, MANAGE_ACCESS, model)
    except NotListable:
        return NO_ROWS  # such rows are still managed from their own Access page


def _managed(context: AccessorContext) -> Iterator[tuple[type[Model], Q]]:
    for config in all_model_configs():
        if (
            config.model is config.base_model
            and (test := managed_rows(context, config.model)) is not NO_ROWS
        ):
            yield config.model, test


def _pointing(
    context: AccessorContext, prefix: str, build: Callable[[type[Model], KeySet], KeySet]
) -> Q:
    """Our rows whose columns with this prefix point at a managed row."""
    whole, sets = [], list[KeySet]()
    for model, test in _managed(context):
        if test is ALL_ROWS:
            whole.append(content_type_id(model))
        else:
            keys = FromQuery(unfiltered(model).filter(test).values("pk").query)
            sets.append(build(model, keys))
    found = Q(**{f"{prefix}_type__in": whole})
    return found | pk_in(UnionOf(sets), context.now) if sets else found


def _scoped(context: AccessorContext, table: type[Model], prefix: str = "scope") -> Q:
    return _pointing(context, prefix, partial(PolicyRowsScopedTo, table, prefix))


def policy(context: AccessorContext, table: Any) -> QuerySet[Any]:
    """The groups, members, roles, rules or audit entries."""
    found: QuerySet[Any] = unfiltered(table)
    if context.forced_decision is not None:
        return found if context.forced_decision else found.none()
    if table is GroupMember:
        return found.filter(group__in=policy(context, Group))
    test, at_root = _scoped(context, table), Q(scope_type=None)
    if table is AuditEntry:
        gone = Q(scope_is_gone=True)
        test = (test & ~gone) | (gone & _scoped(context, table, "tenant"))
        at_root |= gone
    elif table is RoleAccess:
        test |= Q(target_kind="object") & _pointing(context, "target", RulesOnRows)
    return found.filter(test | at_root if manages_root(context) else test)


def usable_roles(context: AccessorContext) -> QuerySet[Role]:
    """Those that they manage, those at ROOT, and those of the scopes around their own."""
    around = context.snapshot.relations_at(context.groups.scopes).values()
    test = Q(scope_type=None) | Q(pk__in=policy(context, Role))
    for ref in {scope for relations in around for scope in relations.scopes}:
        test |= Q(scope_type=content_type_id(ref.model), scope_id=str(ref.key))
    return unfiltered(Role).filter(test)


def users(context: AccessorContext) -> QuerySet[Any]:
    """The actor, and whoever is in a group or holds a rule that they manage."""
    if manages_root(context):
        return unfiltered(user_model())
    groups = FromQuery(policy(context, Group).values("pk").query)
    holders = policy(context, RoleAccess).filter(user__isnull=False).values("user")
    test = (
        users_in_groups(groups, context.now) | Q(pk__in=holders) | Q(pk=context.identity.user_key)
    )
    return unfiltered(user_model()).filter(test)


def auth_groups(context: AccessorContext) -> QuerySet[Any]:
    """They belong to no tenant."""
    return unfiltered(AuthGroup) if manages_root(context) else unfiltered(AuthGroup).none()


def links(context: AccessorContext, thing: Group | Role) -> QuerySet[Any]:
    """The parents of a group, or the roles that a role includes."""
    if isinstance(thing, Role):
        return usable_roles(context).filter(included_by=thing)
    return policy(context, Group).filter(children=thing)
