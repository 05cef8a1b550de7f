"""Filters for who and what is in a group, and for users by what they hold."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import datetime
from functools import partial

from django.contrib.auth.models import Group as AuthGroup
from django.core.exceptions import FieldDoesNotExist
from django.db.models import Model, Q

from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.keys import Key, Ref, to_key
from goiter_authz._core.registry import entries
from goiter_authz._core.rule import Rule
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.lists.filter_builder import ALL_ROWS, NOTHING, Reach
from goiter_authz._sql import key_sets
from goiter_authz._sql.builder import KeySet
from goiter_authz._sql.key_subquery import Keys, union
from goiter_authz.models import Group
from goiter_authz.models._references import ref_to, required_entry, rows, type_id
from goiter_authz.models._role_access import saved_key


def held_by(group: Group, model: type[Model], recursive: bool) -> Q:
    groups = partial(key_sets.listed, Group, [saved_key(group)])
    if issubclass(model, user_model()):
        return Q(pk__in=Keys(partial(key_sets.users_in, groups, recursive)))
    if issubclass(model, AuthGroup):
        return Q(pk__in=Keys(partial(key_sets.auth_groups_in, groups, recursive)))
    model = required_entry(model).model
    return Q(pk__in=Keys(partial(key_sets.objects_in, model, groups, recursive)))


def holding(member: Model) -> Q:
    if getattr(member, "is_anonymous", False) is True:
        return Q(pk__in=[])
    if isinstance(member, user_model()):
        key = to_key(user_model(), saved_key(member))
        return Q(pk__in=Keys(partial(key_sets.groups_of_user, key)))
    if isinstance(member, AuthGroup):
        return Q(pk__in=Keys(partial(key_sets.groups_of_auth_group, saved_key(member))))
    return Q(pk__in=Keys(partial(key_sets.groups_of_object, *ref_to(member))))


def scoped_within(table: type[Model], scopes: Collection[Ref]) -> KeySet:
    """The groups or rules that are scoped to one of these, or inside one."""
    outer = {ref.model for ref in scopes}
    sets = [
        partial(
            key_sets.scoped_to, table, "scope", e.model, partial(key_sets.inside, e.model, scopes)
        )
        for e in entries()
        if e.model is e.root and not outer.isdisjoint({e.root, *e.holders})
        if e.root in outer or rows(table).filter(scope_type=type_id(e.root)).exists()
    ]
    return partial(union, sets) if sets else partial(key_sets.listed, table, [])


def users_in(groups: KeySet, now: datetime | None = None) -> Q:
    return Q(pk__in=Keys(partial(key_sets.users_in, groups, True), now))


def users_within(scopes: Collection[Ref], now: datetime) -> Q:
    return users_in(scoped_within(Group, scopes), now)


def named_by(rules: Iterable[Rule]) -> list[Reach]:
    """The users whom some rules name."""
    keys: dict[str, set[Key]] = defaultdict(set)
    for rule in rules:
        keys[rule.accessor.kind].add(rule.accessor.key)
    if "audience" in keys:
        return [Reach()]
    groups = partial(key_sets.listed, Group, keys.get("group", ()))
    sets = {
        "user": partial(key_sets.listed, user_model(), keys.get("user", ())),
        "group": partial(key_sets.users_in, groups, True),
        "auth_group": partial(key_sets.users_in_auth_groups, keys.get("auth_group", ())),
    }
    return [Reach(sets[kind]) for kind in sorted(keys)]


def flagged(name: str, wanted: bool, *, default: bool) -> Q:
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
        return ALL_ROWS if value == wanted else NOTHING
    return Q(**{name: True}) if wanted else ~Q(**{name: True})
