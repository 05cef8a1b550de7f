"""Installs the execute wrappers that watch the SQL on every database connection."""

from typing import Any

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.signals import connection_created

from goiter_authz._databases import database_for, is_supported
from goiter_authz._databases.base import ExecuteWrapper
from goiter_authz._engine.snapshot.request_cache import clear_cache_on_write


def install_execute_wrappers() -> None:
    """Cover the connections that exist already, and those that are opened later."""
    connection_created.connect(_install_on_connection)
    for connection in connections.all(initialized_only=True):
        _install_on_connection(connection)


def _install_on_connection(connection: BaseDatabaseWrapper, **kwargs: Any) -> None:
    wrappers: list[ExecuteWrapper] = [clear_cache_on_write]
    if is_supported(connection):
        wrappers += database_for(connection).execute_wrappers
    # A connection keeps its wrappers when it reconnects, which sends the signal again.
    missing = [wrapper for wrapper in wrappers if wrapper not in connection.execute_wrappers]
    # They go at the front, because execute_wrapper() pops the last one when its block ends.
    connection.execute_wrappers[:0] = missing
