"""Puts a key set into a queryset's filter."""

from __future__ import annotations

from datetime import datetime
from typing import TYPE_CHECKING

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Expression, Field, Q
from django.db.models.expressions import BaseExpression

from goiter_authz._sql.builder import KeySet, Parameters, SqlBuilder, enclosing_builder

if TYPE_CHECKING:
    from django.db.models.sql.compiler import SQLCompiler


class KeySubquery(Expression):
    """A key set as the right side of ``pk__in``.

    Its SQL is built when the queryset runs, for the database that it runs on. Expiry is judged at
    ``now``, or else at that moment.
    """

    def __init__(self, build: KeySet, now: datetime | None = None) -> None:
        super().__init__(output_field=Field())
        self.build = build
        self.now = now

    def get_group_by_cols(self) -> list[BaseExpression]:
        return []  # it reads no column of the outer query

    def as_sql(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper
    ) -> tuple[str, Parameters]:
        outer = enclosing_builder(compiler)
        if outer is not None:
            # This queryset is itself inside a key set, whose builder collects the tables and the
            # parameters. A statement of our own would nest deeper than SQLite can parse.
            return f"({outer.select_key_set(self.build)})", ()

        sql = SqlBuilder(connection, self.now)
        select = sql.with_tables(sql.select_key_set(self.build))
        return sql.render(f"({sql.database.key_subquery(select)})")


def pk_in(key_set: KeySet, now: datetime | None = None) -> Q:
    """A filter for the rows whose key is in the set."""
    return Q(pk__in=KeySubquery(key_set, now))
