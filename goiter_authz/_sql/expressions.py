"""ORM expressions that make a condition compare in SQL just as it does in Python."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Func, TextField
from django.db.models.functions import Substr

from goiter_authz._databases import database_for
from goiter_authz._sql.builder import Parameters

if TYPE_CHECKING:
    from django.db.models.sql.compiler import SQLCompiler


class Exactly(Func):
    """Text in which case, accents and trailing spaces count, whatever its column's collation."""

    arity = 1
    output_field = TextField()

    def as_sql(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, *args: Any, **kwargs: Any
    ) -> tuple[str, Parameters]:
        (expression,) = self.get_source_expressions()
        text, parameters = compiler.compile(expression)
        return f"({database_for(connection).exact_text(text)})", parameters


class Sliceable(Func):
    """Text that can be measured and cut. SQLite needs bytes, or it stops at a NUL character."""

    template = "%(expressions)s"
    output_field = TextField()

    def as_sqlite(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra_context: Any
    ) -> tuple[str, Parameters]:
        return self.as_sql(compiler, connection, template="CAST(%(expressions)s AS BLOB)")


class Slice(Substr):
    """A piece of a ``Sliceable``."""

    def as_sqlite(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra_context: Any
    ) -> tuple[str, Parameters]:
        piece, parameters = self.as_sql(compiler, connection, function="SUBSTR")
        whole, parameters_of_whole = compiler.compile(self.get_source_expressions()[0])
        # SQLite gives NULL for any piece of no bytes at all.
        return f"COALESCE({piece}, {whole})", (*parameters, *parameters_of_whole)


class Rounded(Func):
    """A decimal column at its declared number of decimal places, passed as ``places``.

    Only SQLite needs the rounding, since it keeps whatever digits it was given.
    """

    template = "%(expressions)s"

    def as_sqlite(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, **extra_context: Any
    ) -> tuple[str, Parameters]:
        places = int(self.extra["places"])
        return self.as_sql(compiler, connection, template=f"ROUND(%(expressions)s, {places})")
