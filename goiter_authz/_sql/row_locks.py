"""TODO."""

from collections.abc import Sequence

from django.db import connections

from goiter_authz._core.keys import RowRef
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.recursive_ctes import rows_with
from goiter_authz.models._references import policy_database


def lock_against_delete(refs: Sequence[RowRef]) -> None:
    """Else a delete could clean up first, and leave a rule for a later row to inherit."""
    for model in sorted({ref.model for ref in refs}, key=lambda model: model._meta.label):
        sql = SqlBuilder(connections[policy_database()])
        if sql.keep_rows:
            keys = [ref.key for ref in refs if ref.model is model]
            sql.fetch(f"{rows_with(sql, model, keys)} {sql.keep_rows}")
