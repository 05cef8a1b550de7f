"""Keeps hold of the rows that are being deleted, so that audit entries can still name them.

When a user is deleted their rules go too, and by the time that is recorded the user's row may no
longer be in the database. The instance that Django is deleting still has the name.
"""

from collections.abc import MutableMapping
from weakref import WeakKeyDictionary, WeakValueDictionary

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model

from goiter_authz._core.keys import RowRef
from goiter_authz.models._references import policy_database

_rows_by_connection: WeakKeyDictionary[BaseDatabaseWrapper, WeakValueDictionary[RowRef, Model]] = (
    WeakKeyDictionary()
)


def rows_being_deleted() -> MutableMapping[RowRef, Model]:
    """This connection's rows. Each drops out once nothing else refers to its instance."""
    connection = connections[policy_database()]
    return _rows_by_connection.setdefault(connection, WeakValueDictionary())
