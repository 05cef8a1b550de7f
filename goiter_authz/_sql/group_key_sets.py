"""Key sets of the members of groups, and of the groups of members."""

from collections.abc import Collection
from dataclasses import dataclass

from django.db.models import Model

from goiter_authz._core.keys import Key
from goiter_authz._core.model_config import require_model_config
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz._sql.builder import KeySet, SqlBuilder
from goiter_authz._sql.group_walks import (
    define_groups,
    define_groups_and_ancestors,
    define_groups_and_descendants,
    define_groups_of_rows,
    memberships_of_groups,
    memberships_of_user,
    rows_held_by_groups,
    user_auth_group_pairs,
)
from goiter_authz._sql.host_rows import select_rows_with_keys, select_union_of_keys
from goiter_authz._sql.seat_rows import select_holders_in_own_groups
from goiter_authz._sql.seats_of_user import SeatsOfUser
from goiter_authz.models import Group, GroupMember


@dataclass(frozen=True, eq=False)
class UsersInGroups:
    """The users in some groups, by a stored membership or by a seat.

    With ``recursive``, also those in the groups below them, and in any ``auth.Group`` that is a
    member.
    """

    groups: KeySet
    recursive: bool

    def __call__(self, sql: SqlBuilder) -> str:
        # SELECT m.user_id FROM <groups> p JOIN <memberships> m
        # UNION SELECT e.authz_from FROM <groups> p JOIN <memberships> m JOIN <user, auth.Group> e
        groups = define_groups(sql, self.groups, with_descendants=self.recursive)
        memberships = memberships_of_groups(sql, groups)
        selects = [f"SELECT m.user_id FROM {memberships} WHERE m.user_id IS NOT NULL"]
        selects += select_holders_in_own_groups(sql, groups)
        if self.recursive and user_relation("groups"):
            join_users = sql.database.lookup_join(
                user_auth_group_pairs(sql), "e", "e.authz_to = m.auth_group_id"
            )
            selects.append(f"SELECT e.authz_from FROM {memberships} {join_users}")
        return select_union_of_keys(sql, user_model(), selects)


@dataclass(frozen=True, eq=False)
class UsersInAuthGroups:
    """The users in the ``auth.Group`` rows with these keys."""

    keys: Collection[Key]

    def __call__(self, sql: SqlBuilder) -> str:
        if not user_relation("groups"):
            return select_union_of_keys(sql, user_model(), [])
        in_groups = sql.in_list("e.authz_to", self.keys)
        select = f"SELECT e.authz_from FROM {user_auth_group_pairs(sql)} e WHERE {in_groups}"
        return select_union_of_keys(sql, user_model(), [select])


@dataclass(frozen=True, eq=False)
class AuthGroupsInGroups:
    """The ``auth.Group`` rows in some groups, and with ``recursive`` in the groups below them."""

    groups: KeySet
    recursive: bool

    def __call__(self, sql: SqlBuilder) -> str:
        groups = define_groups(sql, self.groups, with_descendants=self.recursive)
        memberships = memberships_of_groups(sql, groups)
        return f"SELECT m.auth_group_id AS k FROM {memberships} WHERE m.auth_group_id IS NOT NULL"


@dataclass(frozen=True, eq=False)
class ObjectsInGroups:
    """A model's rows in some groups, and with ``recursive`` in the groups below them."""

    model: type[Model]
    groups: KeySet
    recursive: bool

    def __call__(self, sql: SqlBuilder) -> str:
        # SELECT h.pk FROM <groups> p JOIN <memberships> m JOIN <model> h
        config = require_model_config(self.model)
        groups = define_groups(sql, self.groups, with_descendants=self.recursive)
        rows = rows_held_by_groups(sql, config, groups)
        return f"SELECT {rows.key} AS k FROM {rows.clause}"


@dataclass(frozen=True, eq=False)
class GroupClosure:
    """The groups with these keys, and their ancestors if ``up``, or else their descendants."""

    keys: Collection[Key]
    up: bool

    def __call__(self, sql: SqlBuilder) -> str:
        seed = select_rows_with_keys(sql, Group, self.keys)
        if self.up:
            groups = define_groups_and_ancestors(sql, [seed])
        else:
            groups = define_groups_and_descendants(sql, [seed])
        return f"SELECT grp AS k FROM {groups}"


@dataclass(frozen=True, eq=False)
class GroupsOfUser:
    """The groups that a user is in, directly, by an ``auth.Group`` or by a seat, with ancestors."""

    user: Key

    def __call__(self, sql: SqlBuilder) -> str:
        seeds = [
            f"SELECT m.group_id FROM {memberships}"
            for memberships in memberships_of_user(sql, [self.user])
        ]
        for own_groups in SeatsOfUser(sql, [self.user]).own_groups():
            seeds.append(f"SELECT g.id FROM {own_groups}")
        return f"SELECT grp AS k FROM {define_groups_and_ancestors(sql, seeds)}"


@dataclass(frozen=True, eq=False)
class GroupsOfAuthGroup:
    """The groups that an ``auth.Group`` is in, and their ancestors."""

    key: Key

    def __call__(self, sql: SqlBuilder) -> str:
        seed = (
            f"SELECT m.group_id FROM {sql.table(GroupMember)} m "
            f"WHERE m.auth_group_id = {sql.parameter(self.key)} AND {sql.not_expired('m')}"
        )
        return f"SELECT grp AS k FROM {define_groups_and_ancestors(sql, [seed])}"


@dataclass(frozen=True, eq=False)
class GroupsOfObject:
    """The groups that hold a row, and their ancestors."""

    model: type[Model]
    key: Key

    def __call__(self, sql: SqlBuilder) -> str:
        row = sql.define_table(["k"], [select_rows_with_keys(sql, self.model, [self.key])])
        groups = define_groups_of_rows(sql, require_model_config(self.model), row)
        return f"SELECT grp AS k FROM {groups}"
