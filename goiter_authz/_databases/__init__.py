"""What differs between PostgreSQL, SQLite and MariaDB, as one class for each."""

from django.db import NotSupportedError
from django.db.backends.base.base import BaseDatabaseWrapper

from goiter_authz._databases.base import Database
from goiter_authz._databases.mariadb import MariaDB
from goiter_authz._databases.postgresql import PostgreSQL
from goiter_authz._databases.sqlite import SQLite

__all__ = ["Database", "database_for", "is_supported"]

_DATABASES_BY_VENDOR: dict[str, type[Database]] = {
    "postgresql": PostgreSQL,
    "sqlite": SQLite,
    "mysql": MariaDB,
}


def is_supported(connection: BaseDatabaseWrapper) -> bool:
    """Ask this first about a connection that may have nothing to do with the policy."""
    return connection.vendor in _DATABASES_BY_VENDOR


def database_for(connection: BaseDatabaseWrapper) -> Database:
    """The ``Database`` that writes SQL for a connection. This makes no query."""
    if not is_supported(connection):
        raise NotSupportedError(
            f"The database {connection.alias!r} is {connection.display_name}. "
            "Use PostgreSQL, MariaDB or SQLite."
        )
    return _DATABASES_BY_VENDOR[connection.vendor](connection)
