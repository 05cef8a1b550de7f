"""Key sets as parts of a queryset, and querysets as key sets."""

from collections.abc import Sequence
from datetime import datetime
from functools import partial
from typing import Any

from django.db.models import Expression, Field
from django.db.models.sql import Query

from goiter_authz._sql.builder import KeySet, Sql


class Keys(Expression):
    """A key set for ``pk__in``, built when the queryset runs and for the database it runs on."""

    def __init__(self, build: KeySet, now: datetime | None = None) -> None:
        super().__init__(output_field=Field())
        self.build, self.now = build, now

    def get_group_by_cols(self) -> list[Any]:
        return []  # it reads no column of the outer query

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, Any]:
        if outer := getattr(compiler, "authz_statement", None):
            return f"({outer.keys(self.build)})", ()
        sql = Sql(connection, self.now)
        select = sql.select(sql.keys(self.build))
        if sql.vendor == "postgresql":
            # Else it guesses at the size, and may walk the whole table for an ordered page.
            select = f"SELECT unnest(ARRAY({select}))"
        return sql.render(f"({select})")


def union(sets: Sequence[KeySet], sql: Sql) -> str:
    """All of several key sets. Planners serve this by index where they would scan for an OR."""
    if len(sets) == 1:
        return sets[0](sql)
    if len(sets) > 200:  # SQLite takes at most 500 terms in one UNION
        return union([partial(union, sets[at : at + 200]) for at in range(0, len(sets), 200)], sql)
    return f"SELECT k FROM {sql.define('k', [sql.keys(build) for build in sets])}"


def compiled(query: Query, sql: Sql) -> str:
    """The key set of an ORM query that selects one column."""
    return f"SELECT k FROM {sql.define('k', [sql.subquery(query)])}"
