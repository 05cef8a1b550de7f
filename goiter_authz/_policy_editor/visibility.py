"""Which part of the policy a manager may see.

An accessor *manages* the objects on which they hold ``manage_access``. They see the groups, roles,
rules and audit entries whose scope is such an object, and the rules whose target is one.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, Q, QuerySet

from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.membership_tables import membership_tables
from goiter_authz._core.model_config import all_model_configs
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.lists.list_objects import filter_by_rules
from goiter_authz._engine.membership_filters import users_in_groups
from goiter_authz._engine.wording.display_names import fetch_rows
from goiter_authz._engine.wording.reader_names import scopes_around_groups
from goiter_authz._policy_editor.users import find_user
from goiter_authz._sql.builder import KeySet
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS
from goiter_authz._sql.key_sets import FromQuery, UnionOf
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz._sql.rule_key_sets import PolicyRowsScopedTo, RulesOnRows
from goiter_authz._sql.seat_rows import seat_rows
from goiter_authz._tenancy.entering import enterable_scopes_filter, may_enter
from goiter_authz._writes.delegation.liftable_denies import ids_of_obscured_denies
from goiter_authz._writes.delegation.strangers import may_name_strangers, tenants_of_user
from goiter_authz.models import AuditEntry, Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import content_type_id, unfiltered

_Row = TypeVar("_Row", bound=Model)


def manages_root(context: AccessorContext) -> bool:
    """Does the accessor hold ``manage_access`` at ROOT, and so in every tenant?"""
    return evaluate(context, MANAGE_ACCESS).allowed


def manages_anything(context: AccessorContext) -> bool:
    """Is the accessor a manager at all? This is the gate to the policy's admin pages and API."""

    def read_from_database() -> bool:
        if manages_root(context):
            return True
        for model, row_filter in _managed_models(context):
            if unfiltered(model).filter(row_filter).exists():
                return True
        return False

    cache_key = ("manages", context.answer_key)
    return context.snapshot.cache.get_or_read(cache_key, read_from_database)


def managed_objects_filter(context: AccessorContext, model: type[Model]) -> Q:
    """A filter for the objects of a host model that the accessor manages."""
    try:
        return filter_by_rules(context, MANAGE_ACCESS, model)
    except NotListable:
        return NO_ROWS  # each such object can still be managed from its own Access page


def managed_policy_rows(context: AccessorContext, table: type[_Row]) -> QuerySet[_Row]:
    """The groups, members, roles, rules or audit entries that the accessor manages."""
    rows: QuerySet[_Row] = unfiltered(table)
    if context.forced_decision is not None:
        return rows if context.forced_decision else rows.none()
    if table is GroupMember:
        return rows.filter(group__in=managed_policy_rows(context, Group))

    is_managed = _in_managed_scope(context, table, "scope")
    is_for_root_managers = Q(scope_type=None)
    if table is AuditEntry:
        # An entry outlives its scope. It then goes to the managers of its tenant, and of ROOT.
        scope_is_gone = Q(scope_is_gone=True)
        in_managed_tenant = _in_managed_scope(context, table, "tenant")
        is_managed = (is_managed & ~scope_is_gone) | (scope_is_gone & in_managed_tenant)
        is_for_root_managers |= scope_is_gone
    elif table is RoleAccess:
        # Whoever manages an object sees the rules on it, whatever their scope.
        is_managed |= Q(target_kind="object") & _targets_managed_object(context)

    if manages_root(context):
        is_managed |= is_for_root_managers
    if table is RoleAccess:
        # A deny of manage_access must not hide itself from a manager who may lift it.
        is_managed |= Q(pk__in=_obscured_denies(context, is_managed))
    return rows.filter(is_managed)


def _obscured_denies(context: AccessorContext, is_managed: Q) -> list[int]:
    def read_from_database() -> list[int]:
        return ids_of_obscured_denies(context, unfiltered(RoleAccess).filter(is_managed))

    cache_key = ("obscured denies", context.answer_key)
    return context.snapshot.cache.get_or_read(cache_key, read_from_database)


def usable_roles(context: AccessorContext) -> QuerySet[Role]:
    """The roles that a manager may grant or include.

    These are the roles that they manage, those at ROOT, and those of any scope that contains
    one of their own groups.
    """
    is_usable = Q(scope_type=None) | Q(pk__in=managed_policy_rows(context, Role))
    for scope in scopes_around_groups(context):
        is_usable |= Q(scope_type=content_type_id(scope.model), scope_id=str(scope.key))
    return unfiltered(Role).filter(is_usable)


def visible_users(context: AccessorContext) -> QuerySet[Model]:
    """The manager, and whoever has a group, a seat or a rule that they manage."""
    users = unfiltered(user_model())
    if manages_root(context):
        return users
    managed_groups = FromQuery(managed_policy_rows(context, Group).values("pk").query)
    rule_holders = (
        managed_policy_rows(context, RoleAccess).filter(user__isnull=False).values("user")
    )
    is_member = users_in_groups(managed_groups, context.now)
    for table in membership_tables():
        scopes = unfiltered(table.scope_model).filter(
            managed_objects_filter(context, table.scope_model)
        )
        seats = seat_rows(table).filter(**{f"{table.scope_lookup}__in": scopes.values("pk")})
        is_member |= Q(pk__in=seats.values(table.user_lookup))
    return users.filter(is_member | Q(pk__in=rule_holders) | Q(pk=context.identity.user_key))


def find_nameable_user(context: AccessorContext, name: str) -> Model | None:
    """Find a user by exact name. A stranger whom the manager may not name is not found."""
    user = find_user(name)
    if user is None or may_name_strangers(context):
        return user
    if visible_users(context).filter(pk=user.pk).exists():
        return user
    for tenant in fetch_rows(tenants_of_user(context, user)).values():
        if tenant is not None and may_enter(context, tenant):
            return user
    return None


def visible_auth_groups(context: AccessorContext) -> QuerySet[AuthGroup]:
    """Django's own groups belong to no tenant, so only a manager of ROOT sees them."""
    if manages_root(context):
        return unfiltered(AuthGroup)
    return unfiltered(AuthGroup).none()


def visible_parents(context: AccessorContext, group: Group) -> QuerySet[Group]:
    return managed_policy_rows(context, Group).filter(children=group)


def visible_included_roles(context: AccessorContext, role: Role) -> QuerySet[Role]:
    return usable_roles(context).filter(included_by=role)


def _managed_models(context: AccessorContext) -> Iterator[tuple[type[Model], Q]]:
    """Each model of which the accessor may manage some objects, with the filter for those."""
    for config in all_model_configs():
        if config.model is not config.base_model:
            continue  # the policy refers to a multi-table child by its parent row
        row_filter = managed_objects_filter(context, config.model)
        if row_filter is not NO_ROWS:
            yield config.model, row_filter


class _ManagedObjects(NamedTuple):
    """Everything that an accessor manages, in a form that SQL can use."""

    # The content types of the models whose every object is managed.
    whole_type_ids: list[int]
    # For each other model, a subquery for the keys of its managed objects.
    keys_by_model: dict[type[Model], KeySet]


def _managed_objects(context: AccessorContext) -> _ManagedObjects:
    managed = _ManagedObjects(whole_type_ids=[], keys_by_model={})
    for model, row_filter in _managed_models(context):
        if row_filter is ALL_ROWS:
            managed.whole_type_ids.append(content_type_id(model))
        else:
            keys = unfiltered(model).filter(row_filter).values("pk")
            managed.keys_by_model[model] = FromQuery(keys.query)
    return managed


def _in_managed_scope(context: AccessorContext, table: type[Model], prefix: str) -> Q:
    """Match the policy rows whose ``scope`` or ``tenant`` columns point at a managed object."""
    managed = _managed_objects(context)
    row_sets = [
        PolicyRowsScopedTo(table, prefix, model, keys)
        for model, keys in managed.keys_by_model.items()
    ]
    return _reference_filter(context, prefix, managed.whole_type_ids, row_sets)


def _targets_managed_object(context: AccessorContext) -> Q:
    """Match the rules whose ``target`` columns point at a managed object."""
    managed = _managed_objects(context)
    row_sets = [RulesOnRows(model, keys) for model, keys in managed.keys_by_model.items()]
    on_managed_object = _reference_filter(context, "target", managed.whole_type_ids, row_sets)
    return on_managed_object & _not_of_another_tenant(context)


def _not_of_another_tenant(context: AccessorContext) -> Q:
    """Of the rules on rows that tenants can share, match those in a scope open to the accessor."""
    shared = [config for config in all_model_configs() if config.can_be_shared]
    if not shared or manages_root(context):
        return Q()
    type_ids = [content_type_id(config.base_model) for config in shared]
    row_sets = []
    for model in {model for config in shared for model in config.enclosing_models}:
        open_scopes = unfiltered(model).filter(enterable_scopes_filter(context, model))
        keys = FromQuery(open_scopes.values("pk").query)
        row_sets.append(PolicyRowsScopedTo(RoleAccess, "scope", model, keys))
    return ~Q(target_type__in=type_ids) | Q(scope_type=None) | pk_in(UnionOf(row_sets), context.now)


def _reference_filter(
    context: AccessorContext, prefix: str, whole_type_ids: list[int], row_sets: Sequence[KeySet]
) -> Q:
    #     <prefix>_type_id IN (<the models that are managed whole>)
    #     OR id IN (<rows that point at managed objects of one model> UNION <of the next> ...)
    #
    # Where a whole model is managed, the content type is enough and its table is never read.
    row_filter = Q(**{f"{prefix}_type__in": whole_type_ids})
    if row_sets:
        row_filter |= pk_in(UnionOf(row_sets), context.now)
    return row_filter
