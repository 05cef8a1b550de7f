"""Recursive CTEs through the hierarchy of groups, and the memberships at either end of them.

A function named ``define_...`` adds common tables to the statement and returns the name of the
last. None of them refers to a row of an outer query.
"""

from collections.abc import Sequence

from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz._sql.builder import KeySet, SqlBuilder
from goiter_authz._sql.host_rows import (
    KeyedClause,
    join_host_row,
    prepare_keys,
    referenced_key,
    refers_to,
)
from goiter_authz._sql.placeholders import Values
from goiter_authz.models import GroupMember
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import key_column


def from_previous(columns: Sequence[str]) -> list[str]:
    """Columns that a step copies unchanged from the previous table of its walk."""
    return [f"p.{column}" for column in columns]


# The hierarchy


def define_groups_and_ancestors(
    sql: SqlBuilder, seeds: Sequence[str], carried: Sequence[str] = ()
) -> str:
    """A table ``(*carried, grp)`` of the groups that the seeds select, and all above them."""
    return _define_closure(sql, seeds, carried, start="from_group_id", end="to_group_id")


def define_groups_and_descendants(
    sql: SqlBuilder, seeds: Sequence[str], carried: Sequence[str] = ()
) -> str:
    """A table ``(*carried, grp)`` of the groups that the seeds select, and all below them."""
    return _define_closure(sql, seeds, carried, start="to_group_id", end="from_group_id")


def _define_closure(
    sql: SqlBuilder, seeds: Sequence[str], carried: Sequence[str], *, start: str, end: str
) -> str:
    # walk(carried, grp) AS (
    #     <seeds>
    #     UNION SELECT p.carried, l.<end> FROM walk p JOIN <links> l ON l.<start> = p.grp
    # )
    # The carried columns tell which seed each group was reached from.
    name = sql.new_table_name()
    links = sql.database.lookup_join(sql.table(GroupLink), "l", f"l.{start} = p.grp")
    step = sql.walk_step([*from_previous(carried), f"l.{end}"], name, "grp", links)
    return sql.define_table([*carried, "grp"], [*seeds, step], name)


def define_groups(sql: SqlBuilder, groups: KeySet, *, with_descendants: bool) -> str:
    """A table ``(grp)`` of the groups in a key set."""
    seed = sql.select_key_set(groups)
    if with_descendants:
        return define_groups_and_descendants(sql, [seed])
    return sql.define_table(["grp"], [seed])


# From members to their groups


def define_groups_of_rows(
    sql: SqlBuilder, config: ModelConfig, rows_table: str, carried: Sequence[str] = ()
) -> str:
    """A table ``(*carried, k, ends, grp)`` of the groups that hold each row ``k`` of a table.

    Ancestors are included. ``ends`` is when the membership that leads to the group expires.
    """
    condition = (
        f"{refers_to(sql, 'm', 'object', config.base_model, 'p.k')} AND {sql.not_expired('m')}"
        f"{sql.database.lower_row_estimate('p.k')}"
    )
    memberships = sql.database.lookup_join(
        sql.table(GroupMember), "m", condition, index=_index_by_object(config)
    )
    columns = ", ".join([*from_previous(carried), "p.k", "m.expires_at", "m.group_id"])
    seed = f"SELECT {columns} FROM {rows_table} p {memberships}"
    return define_groups_and_ancestors(sql, [seed], [*carried, "k", "ends"])


def memberships_of_integer_keys(sql: SqlBuilder, config: ModelConfig, keys: Values) -> str:
    """A FROM clause, with its WHERE, for the current memberships ``m`` of some rows."""
    memberships = sql.database.aliased(sql.table(GroupMember), "m", _index_by_object(config))
    return (
        f"{memberships} WHERE {sql.in_list('m.object_int', keys)} "
        f"AND m.object_type_id = {sql.content_type(config.base_model)} AND {sql.not_expired('m')}"
    )


def _index_by_object(config: ModelConfig) -> str:
    return f"authz_member_by_{key_column('object', config.base_model)}"


def memberships_of_user(sql: SqlBuilder, user: Values) -> list[str]:
    """FROM clauses, with their WHEREs, for a user's current memberships ``m``.

    One is for their own, and one for those of their ``auth.Group`` rows. ``user`` is a list of
    one key.
    """
    table = sql.table(GroupMember)
    own = sql.database.aliased(table, "m", "authz_member_by_user")
    clauses = [f"{own} WHERE {is_user(sql, 'm.user_id', user)} AND {sql.not_expired('m')}"]
    if user_relation("groups"):
        of_auth_groups = sql.database.lookup_join(
            table,
            "m",
            f"m.auth_group_id = e.authz_to AND {sql.not_expired('m')}",
            index="authz_member_by_auth_group",
            not_null_column="id",
        )
        clauses.append(
            f"{user_auth_group_pairs(sql)} e {of_auth_groups} "
            f"WHERE {is_user(sql, 'e.authz_from', user)}"
        )
    return clauses


def is_user(sql: SqlBuilder, column: str, user: Values) -> str:
    """The condition that a column names a user, who is given as a list of one key."""
    return sql.in_list(column, prepare_keys(sql, user_model(), user))


def user_auth_group_pairs(sql: SqlBuilder) -> str:
    """A subquery of users, ``authz_from``, with their ``auth.Group`` rows, ``authz_to``.

    It reads only the table that links them. The user model must have ``groups``.
    """
    field = user_relation("groups")
    assert field is not None and field.remote_field.through is not None
    through = field.remote_field.through
    columns = {link.name: str(link.column) for link in through._meta.fields}
    user = sql.quote(columns[field.m2m_field_name()])
    auth_group = sql.quote(columns[field.m2m_reverse_field_name()])
    return f"(SELECT {user} AS authz_from, {auth_group} AS authz_to FROM {sql.table(through)})"


# From groups to their members


def memberships_of_groups(sql: SqlBuilder, groups_table: str, condition: str = "1 = 1") -> str:
    """A FROM clause for a table of groups ``p`` with their current memberships ``m``."""
    on = (
        f"m.group_id = p.grp AND {sql.not_expired('m')} AND {condition}"
        f"{sql.database.lower_row_estimate('p.grp')}"
    )
    memberships = sql.database.lookup_join(sql.table(GroupMember), "m", on, not_null_column="id")
    return f"{groups_table} p {memberships}"


def rows_held_by_groups(sql: SqlBuilder, config: ModelConfig, groups_table: str) -> KeyedClause:
    """A FROM clause for a table of groups ``p`` with the rows of one model that they hold."""
    is_of_model = f"m.object_type_id = {sql.content_type(config.base_model)}"
    memberships = memberships_of_groups(sql, groups_table, is_of_model)
    row = join_host_row(sql, config.model, referenced_key(sql, "m", "object", config.base_model))
    return KeyedClause(f"{memberships} {row.clause}", row.key)
