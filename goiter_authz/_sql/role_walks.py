"""The recursive CTE through the roles that a role includes."""

from collections.abc import Sequence

from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.group_walks import from_previous
from goiter_authz.models import Role
from goiter_authz.models._role import RoleLink


def define_roles_and_included(sql: SqlBuilder, seeds: Sequence[str], carried: Sequence[str]) -> str:
    """A table ``(*carried, held)`` of the roles that the seeds select, and all that they include.

    A seed may select NULL for its role, and then stays a single row.
    """
    # walk(carried, held) AS (
    #     <seeds>
    #     UNION SELECT p.carried, l.to_role_id FROM walk p JOIN <links> l ON l.from_role_id = p.held
    # )
    name = sql.new_table_name()
    links = sql.database.lookup_join(sql.table(RoleLink), "l", "l.from_role_id = p.held")
    step = sql.walk_step([*from_previous(carried), "l.to_role_id"], name, "held", links)
    return sql.define_table([*carried, "held"], [*seeds, step], name)


def actions_of_held_role(sql: SqlBuilder) -> str:
    """A subquery for the own actions of the role ``p.held``, as JSON text. NULL for no role."""
    actions = sql.database.json_as_text("o.actions")
    return f"(SELECT {actions} FROM {sql.table(Role)} o WHERE o.id = p.held)"
