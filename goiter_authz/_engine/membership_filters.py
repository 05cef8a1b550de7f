"""Filters for who and what is in a group, and for users by what they hold."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import datetime

from django.contrib.auth.models import Group as AuthGroup
from django.core.exceptions import FieldDoesNotExist
from django.db.models import Model, Q

from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.keys import Key, RowRef, to_key
from goiter_authz._core.registry import all_model_configs, require_model_config
from goiter_authz._core.rule import Rule
from goiter_authz._core.user_model import user_model
from goiter_authz._sql.builder import KeySet
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS, RowFilter
from goiter_authz._sql.key_sets import (
    AuthGroupsInGroups,
    GroupsOfAuthGroup,
    GroupsOfObject,
    GroupsOfUser,
    ObjectsInGroups,
    PolicyRowsScopedTo,
    RowsInScopes,
    RowsWithKeys,
    UnionOf,
    UsersInAuthGroups,
    UsersInGroups,
)
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz.models import Group
from goiter_authz.models._references import content_type_id, ref_to, saved_key, unfiltered


def members_of_group(group: Group, model: type[Model], recursive: bool) -> Q:
    groups = RowsWithKeys(Group, [saved_key(group)])
    if issubclass(model, user_model()):
        return pk_in(UsersInGroups(groups, recursive))
    if issubclass(model, AuthGroup):
        return pk_in(AuthGroupsInGroups(groups, recursive))
    model = require_model_config(model).model
    return pk_in(ObjectsInGroups(model, groups, recursive))


def groups_containing(member: Model) -> Q:
    if getattr(member, "is_anonymous", False) is True:
        return Q(pk__in=[])
    if isinstance(member, user_model()):
        key = to_key(user_model(), saved_key(member))
        return pk_in(GroupsOfUser(key))
    if isinstance(member, AuthGroup):
        return pk_in(GroupsOfAuthGroup(saved_key(member)))
    return pk_in(GroupsOfObject(*ref_to(member)))


def policy_rows_within(table: type[Model], scopes: Collection[RowRef]) -> KeySet:
    """The groups or rules that are scoped to one of these, or inside one."""
    outer = {ref.model for ref in scopes}
    sets = [
        PolicyRowsScopedTo(table, "scope", e.model, RowsInScopes(e.model, scopes))
        for e in all_model_configs()
        if e.model is e.base_model and not outer.isdisjoint({e.base_model, *e.enclosing_models})
        if e.base_model in outer
        or unfiltered(table).filter(scope_type=content_type_id(e.base_model)).exists()
    ]
    return UnionOf(sets) if sets else RowsWithKeys(table, [])


def users_in_groups(groups: KeySet, now: datetime | None = None) -> Q:
    return pk_in(UsersInGroups(groups, True), now)


def users_within_scopes(scopes: Collection[RowRef], now: datetime) -> Q:
    return users_in_groups(policy_rows_within(Group, scopes), now)


def users_named_by(rules: Iterable[Rule]) -> list[RowFilter]:
    """The users whom some rules name."""
    keys: dict[str, set[Key]] = defaultdict(set)
    for rule in rules:
        keys[rule.accessor.kind].add(rule.accessor.key)
    if "audience" in keys:
        return [RowFilter()]
    groups = RowsWithKeys(Group, keys.get("group", ()))
    sets = {
        "user": RowsWithKeys(user_model(), keys.get("user", ())),
        "group": UsersInGroups(groups, True),
        "auth_group": UsersInAuthGroups(keys.get("auth_group", ())),
    }
    return [RowFilter(sets[kind]) for kind in sorted(keys)]


def users_with_flag(name: str, wanted: bool, *, default: bool) -> Q:
    """The users with a flag such as ``is_superuser``, which a user model may lack."""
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
    return Q(**{name: True}) if wanted else ~Q(**{name: True})
