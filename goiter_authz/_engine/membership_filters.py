"""Filters for the members of groups, the groups of a member, and the users whom rules name."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import datetime

from django.contrib.auth.models import Group as AuthGroup
from django.core.exceptions import FieldDoesNotExist
from django.db.models import Model, Q

from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.keys import Key, RowRef, to_key
from goiter_authz._core.model_config import ModelConfig, all_model_configs, require_model_config
from goiter_authz._core.rule import Rule
from goiter_authz._core.seats import SEAT_HOLDERS
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.seat_filters import holders_of, users_with_seats_within
from goiter_authz._sql.builder import KeySet
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS, RowFilter
from goiter_authz._sql.group_key_sets import (
    AuthGroupsInGroups,
    GroupsOfAuthGroup,
    GroupsOfObject,
    GroupsOfUser,
    ObjectsInGroups,
    UsersInAuthGroups,
    UsersInGroups,
)
from goiter_authz._sql.key_sets import RowsInScopes, RowsWithKeys, UnionOf
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz._sql.rule_key_sets import PolicyRowsScopedTo
from goiter_authz.models import Group
from goiter_authz.models._references import content_type_id, ref_to, saved_key, unfiltered


def members_of_group(group: Group, model: type[Model], recursive: bool) -> Q:
    """The rows of ``model`` that are in the group or, if ``recursive``, in a descendant of it."""
    groups = RowsWithKeys(Group, [saved_key(group)])
    if issubclass(model, user_model()):
        return pk_in(UsersInGroups(groups, recursive))
    if issubclass(model, AuthGroup):
        return pk_in(AuthGroupsInGroups(groups, recursive))
    config = require_model_config(model)
    return pk_in(ObjectsInGroups(config.model, groups, recursive))


def groups_containing(member: Model) -> Q:
    """The groups that hold a user, an ``auth.Group`` or an object, and their ancestors."""
    if getattr(member, "is_anonymous", False) is True:
        return Q(pk__in=[])
    if isinstance(member, user_model()):
        user_key = to_key(user_model(), saved_key(member))
        return pk_in(GroupsOfUser(user_key))
    if isinstance(member, AuthGroup):
        return pk_in(GroupsOfAuthGroup(saved_key(member)))
    ref = ref_to(member)
    return pk_in(GroupsOfObject(ref.model, ref.key))


def policy_rows_within(
    table: type[Model], scopes: Collection[RowRef], *, home_only: bool = False
) -> KeySet:
    """The groups or rules whose scope is one of ``scopes``, or lies inside one."""
    # A policy row can be scoped to a row of any model, so the set has a branch for each:
    #
    #     <rows scoped to these accounts> UNION <rows scoped to projects in these accounts> ...
    outer_models = {scope.model for scope in scopes}
    key_sets = []
    for config in all_model_configs():
        if _needs_branch(table, config, outer_models):
            inner_scopes = RowsInScopes(config.model, scopes, home_only)
            key_sets.append(PolicyRowsScopedTo(table, "scope", config.model, inner_scopes))
    if not key_sets:
        return RowsWithKeys(table, [])
    return UnionOf(key_sets)


def _needs_branch(table: type[Model], config: ModelConfig, outer_models: set[type[Model]]) -> bool:
    """Could a row of ``table`` be scoped to a row of this model, within the outer scopes?"""
    if config.model is not config.base_model:
        return False  # a multi-table child is referred to by its parent's row
    if config.base_model in outer_models:
        return True
    if outer_models.isdisjoint(config.enclosing_models):
        return False
    # Most models are never used as a scope, and asking is cheaper than searching their tables.
    return unfiltered(table).filter(scope_type=content_type_id(config.base_model)).exists()


def users_in_groups(groups: KeySet, now: datetime | None = None) -> Q:
    """The users who are in any of the groups, or in a descendant of one."""
    return pk_in(UsersInGroups(groups, recursive=True), now)


def users_within_scopes(scopes: Collection[RowRef], now: datetime) -> Q:
    """The users who are in a group, or have a seat, in one of ``scopes`` or inside one.

    The members of a shared row do not belong to the tenants that share it.
    """
    in_groups = UsersInGroups(policy_rows_within(Group, scopes, home_only=True), recursive=True)
    return pk_in(UnionOf([in_groups, *users_with_seats_within(scopes)]), now)


def users_named_by(rules: Iterable[Rule]) -> list[RowFilter]:
    """The users whom the rules name, as one filter for each kind of principal."""
    keys_by_kind: dict[str, set[Key]] = defaultdict(set)
    seat_rules = []
    for rule in rules:
        keys_by_kind[rule.accessor.kind].add(rule.accessor.key)
        if rule.accessor.kind == SEAT_HOLDERS:
            seat_rules.append(rule)

    if "audience" in keys_by_kind:
        return [RowFilter()]  # AUTHENTICATED and ANYONE both take in every user

    row_filters = []
    if "auth_group" in keys_by_kind:
        row_filters.append(RowFilter(UsersInAuthGroups(keys_by_kind["auth_group"])))
    if "group" in keys_by_kind:
        groups = RowsWithKeys(Group, keys_by_kind["group"])
        row_filters.append(RowFilter(UsersInGroups(groups, recursive=True)))
    if "user" in keys_by_kind:
        row_filters.append(RowFilter(RowsWithKeys(user_model(), keys_by_kind["user"])))
    if seat_rules:
        row_filters.append(RowFilter(holders_of(seat_rules)))
    return row_filters


def users_with_flag(name: str, wanted: bool, *, default: bool) -> Q:
    """The users for whom a flag such as ``is_superuser`` has the wanted value.

    A user model need not have the flag as a field. It may be a constant on the class, or be
    missing, in which case every user has the ``default``.
    """
    model = user_model()
    try:
        model._meta.get_field(name)
    except FieldDoesNotExist:
        value = getattr(model, name, default)
        if not isinstance(value, bool):
            raise NotListable(
                f"{model._meta.label}.{name} is computed in Python, so SQL cannot list users by "
                "it. Make it a field."
            ) from None
        return ALL_ROWS if value == wanted else NO_ROWS

    is_set = Q(**{name: True})
    if wanted:
        return is_set
    return ~is_set  # rather than "= False", so that a null counts as not set
