"""Keeps the host's rows from being deleted while the policy is being made to refer to them."""

from collections.abc import Sequence

from django.db import connections

from goiter_authz._core.keys import RowRef
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.host_rows import select_rows_with_keys
from goiter_authz.models._references import policy_database


def lock_against_delete(refs: Sequence[RowRef]) -> None:
    """Make a delete of any of these rows wait until this transaction ends.

    Otherwise the delete could clean up before our rule is committed, and leave that rule for a
    later row with the same key to inherit.
    """
    sql = SqlBuilder(connections[policy_database()])
    lock_clause = sql.database.lock_against_delete_clause
    if not lock_clause:
        return
    # Every transaction takes the tables in the same order.
    models = sorted({ref.model for ref in refs}, key=lambda model: model._meta.label)
    for model in models:
        keys = [ref.key for ref in refs if ref.model is model]
        sql.fetch(f"{select_rows_with_keys(sql, model, keys)} {lock_clause}")
