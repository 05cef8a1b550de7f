"""Key sets as parts of a queryset, and querysets as key sets."""

from datetime import datetime
from typing import Any

from django.db.models import Expression, Field, Q

from goiter_authz._sql.builder import KeySet, SqlBuilder


class KeySubquery(Expression):
    """A key set for ``pk__in``, built when the queryset runs and for the database it runs on."""

    def __init__(self, build: KeySet, now: datetime | None = None) -> None:
        super().__init__(output_field=Field())
        self.build, self.now = build, now

    def get_group_by_cols(self) -> list[Any]:
        return []  # it reads no column of the outer query

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, Any]:
        if outer := getattr(compiler, "authz_statement", None):
            return f"({outer.keys(self.build)})", ()
        sql = SqlBuilder(connection, self.now)
        select = sql.select(sql.keys(self.build))
        if sql.vendor == "postgresql":
            # Else it guesses at the size, and may walk the whole table for an ordered page.
            select = f"SELECT unnest(ARRAY({select}))"
        return sql.render(f"({select})")


def pk_in(key_set: KeySet, now: datetime | None = None) -> Q:
    """A filter for the rows whose key is in the set."""
    return Q(pk__in=KeySubquery(key_set, now))
