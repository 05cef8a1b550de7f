"""Filters for who and what is in a group."""

from functools import partial

from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, Q

from goiter_authz._policy.keys import to_key
from goiter_authz._policy.users import user_model
from goiter_authz._sql import key_sets
from goiter_authz._sql.builder import Keys
from goiter_authz._tables import Group
from goiter_authz._tables.refs import ref_to, required_entry
from goiter_authz._tables.rules import saved_key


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
