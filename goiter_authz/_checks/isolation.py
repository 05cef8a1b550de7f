"""Warns of an isolation level at which concurrent writes can leave the policy wrong.

A write takes a lock and then reads what others have committed. At REPEATABLE READ it reads an
older snapshot instead. These are warnings, so that a project which runs that way still starts.
"""

from collections.abc import Sequence
from typing import Any

from django.core.checks import CheckMessage, Warning
from django.db import DatabaseError, connections, router
from django.db.backends.base.base import BaseDatabaseWrapper

from goiter_authz.models import RoleAccess
from goiter_authz.models._references import policy_database

_MISSED_RULE = (
    "a delete can miss a rule that was granted meanwhile, which a later row with that key inherits"
)
# What goes wrong, by Django's name for the database and by isolation level.
_FAULTS = {
    ("postgresql", "REPEATABLE READ"): _MISSED_RULE,
    ("mysql", "REPEATABLE READ"): f"{_MISSED_RULE}, and two links can form a cycle of groups",
    ("mysql", "READ UNCOMMITTED"): "a check can allow by a grant that is then rolled back",
}
_HINTS = {
    "postgresql": "Set its OPTIONS['isolation_level'] to IsolationLevel.READ_COMMITTED.",
    "mysql": "Set its OPTIONS['isolation_level'] to 'read committed'.",
}
# The numbers of psycopg's IsolationLevel, and those of psycopg2's constants.
_PSYCOPG_REPEATABLE_READ = {"psycopg": 3, "psycopg2": 2}


def check_isolation_setting(**kwargs: Any) -> list[CheckMessage]:
    warnings = []
    for connection in _connections_with_policy(list(connections)):
        warnings += _warnings(connection, _configured_level(connection))
    return warnings


def check_server_isolation(
    databases: Sequence[str] | None = None, **kwargs: Any
) -> list[CheckMessage]:
    """Where the settings leave the level to the server, ask the server."""
    warnings = []
    for connection in _connections_with_policy(databases or []):
        if connection.settings_dict["OPTIONS"].get("isolation_level") is None:
            warnings += _warnings(connection, _session_level(connection))
    return warnings


def _connections_with_policy(aliases: Sequence[str]) -> list[BaseDatabaseWrapper]:
    """A router can move the policy to any database in which it lets the tables be made."""
    found = []
    for alias in aliases:
        connection = connections[alias]
        if connection.vendor not in _HINTS or connection.settings_dict["TEST"]["MIRROR"]:
            continue
        may_be_routed_here = router.routers and router.allow_migrate_model(alias, RoleAccess)
        if alias == policy_database() or may_be_routed_here:
            found.append(connection)
    return found


def _configured_level(connection: BaseDatabaseWrapper) -> str:
    """The level in the settings. On PostgreSQL, only the one that is unsafe is told apart."""
    level = connection.settings_dict["OPTIONS"].get("isolation_level")
    if connection.vendor == "mysql":
        return str(level).upper()
    driver = connection.Database.__name__  # type: ignore[attr-defined]
    if level is not None and level == _PSYCOPG_REPEATABLE_READ.get(driver):
        return "REPEATABLE READ"
    return ""


def _session_level(connection: BaseDatabaseWrapper) -> str:
    sql = "SHOW default_transaction_isolation"
    if connection.vendor == "mysql":  # the variable's name depends on the version
        sql = "SHOW VARIABLES WHERE Variable_name IN ('tx_isolation', 'transaction_isolation')"
    try:
        with connection.cursor() as cursor:
            cursor.execute(sql)
            level = cursor.fetchall()[0][-1]
    except DatabaseError:
        return ""  # whatever needs the database will say that it cannot be reached
    return str(level).upper().replace("-", " ")


def _warnings(connection: BaseDatabaseWrapper, level: str) -> list[CheckMessage]:
    fault = _FAULTS.get((connection.vendor, level))
    if fault is None:
        return []
    message = f"The database {connection.alias!r} runs at {level}, where {fault}."
    return [Warning(message, hint=_HINTS[connection.vendor], id="goiter_authz.W011")]
