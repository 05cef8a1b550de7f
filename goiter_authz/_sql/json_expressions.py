"""ORM expressions that look at the values under some keys of a JSON column."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import BooleanField, Expression, F, Field, Func, Q, TextField
from django.db.models.expressions import BaseExpression

from goiter_authz._databases.json_values import json_reader_for
from goiter_authz._sql.builder import Parameters

if TYPE_CHECKING:
    from django.db.models.sql.compiler import SQLCompiler


class JsonPart(Expression):
    """Something about the value that the enclosing ``SomeJsonValue`` is testing.

    ``JsonReader`` has a method for each part.
    """

    def __init__(self, part: Literal["kind", "text", "truth", "number", "approximate"]) -> None:
        output_field: Field[Any, Any] = Field()  # so that Django converts no number beside it
        if part in ("kind", "text"):
            output_field = TextField()
        super().__init__(output_field=output_field)
        self.part = part

    def get_group_by_cols(self) -> list[BaseExpression]:
        return []

    def as_sql(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper
    ) -> tuple[str, Parameters]:
        return f"({getattr(json_reader_for(connection), self.part)()})", ()


class SomeJsonValue(Func):
    """``EXISTS (SELECT 1 FROM <the values under the keys> WHERE <test>)``"""

    output_field = BooleanField()

    def __init__(self, document: Expression | F, keys: Sequence[str], test: Q) -> None:
        super().__init__(document, test)
        self.keys = tuple(keys)

    def as_sql(
        self, compiler: SQLCompiler, connection: BaseDatabaseWrapper, *args: Any, **kwargs: Any
    ) -> tuple[str, Parameters]:
        document, test = self.get_source_expressions()
        column, _no_parameters = compiler.compile(document)
        test_sql, parameters = compiler.compile(test)
        reader = json_reader_for(connection)
        # Naming the column in WHERE keeps older MariaDB from using one row's result for all rows.
        return (
            f"EXISTS (SELECT 1 FROM {reader.tables(column, self.keys)} "
            f"WHERE {column} IS NOT NULL AND {reader.kind()} <> 'null' AND {test_sql})",
            tuple(parameters),
        )
