"""Builds and runs one statement, keeping track of its common tables and its parameters."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from datetime import datetime
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from django.core.exceptions import EmptyResultSet
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model
from django.db.models.sql import Query
from django.utils import timezone
from django.utils.dateparse import parse_datetime

from goiter_authz._core.registry import registry_listeners
from goiter_authz._databases import database_for
from goiter_authz._databases.base import CTE_PREFIX
from goiter_authz._sql.placeholders import (
    NOW,
    Arguments,
    Execution,
    ListPlaceholder,
    Values,
    content_type_placeholder,
    fill_placeholders,
)

if TYPE_CHECKING:
    from django.db.models.sql.compiler import SQLCompiler

KeySet: TypeAlias = Callable[["SqlBuilder"], str]
"""Returns a SELECT of one column, ``k``, after defining the common tables that it needs."""

Row: TypeAlias = tuple[Any, ...]
"""A row as the database driver returns it."""

Parameters: TypeAlias = tuple[Any, ...]
"""Parameters as the database driver takes them."""

# While a statement is being built, each parameter is its number between two of these marks. So
# fragments can be joined in any order, or used twice, without the parameters getting out of step.
_MARK = "\x00"


class _Statement(NamedTuple):
    """Finished SQL with ``%s`` for each parameter. Placeholders are still to be filled."""

    text: str
    parameters: list[object]


_cached_statements: dict[Hashable, _Statement] = {}
registry_listeners.append(_cached_statements.clear)

# The ORM compilers that are at work for ``SqlBuilder.embed_query`` at this moment.
_builders_by_compiler: dict[SQLCompiler, SqlBuilder] = {}


def enclosing_builder(compiler: SQLCompiler) -> SqlBuilder | None:
    """The builder whose statement this compiler's SQL will become a part of, if there is one."""
    return _builders_by_compiler.get(compiler)


class SqlBuilder:
    """One statement in the making.

    Methods return fragments of SQL, which callers join as plain strings. Meanwhile the builder
    collects the parameters and common tables that the fragments refer to::

        table = sql.define_table(["k"], [f"SELECT id FROM t WHERE x = {sql.parameter(x)}"])
        rows = sql.fetch(sql.with_tables(f"SELECT k FROM {table}"))

    Whatever differs between databases is asked of ``sql.database``.
    """

    def __init__(self, connection: BaseDatabaseWrapper, now: datetime | None = None) -> None:
        self.connection = connection
        self.database = database_for(connection)
        self._now = now or timezone.now()
        self._parameters: list[object] = []
        self._table_definitions: list[str] = []
        self._table_numbers = count()

    # Names

    def quote(self, name: str) -> str:
        return self.connection.ops.quote_name(name)

    def table(self, model: type[Model]) -> str:
        return self.quote(model._meta.db_table)

    def pk_column(self, model: type[Model]) -> str:
        return self.quote(str(model._meta.pk.column))

    # Common tables

    def new_table_name(self) -> str:
        return f"{CTE_PREFIX}{next(self._table_numbers)}"

    def define_table(self, columns: Sequence[str], selects: Sequence[str], name: str = "") -> str:
        """Add the common table ``name(columns) AS (select UNION select ...)``, and return its name.

        UNION drops duplicates, so a recursive table ends even on a cycle. To make one, take a name
        from ``new_table_name`` first, and read from it in the last select.
        """
        name = name or self.new_table_name()
        body = " UNION ".join(selects)
        self._table_definitions.append(f"{name}({', '.join(columns)}) AS ({body})")
        return name

    def walk_step(self, columns: Sequence[str], table: str, from_column: str, joins: str) -> str:
        """A SELECT that goes one step on from a column of a walk's table, whose alias is ``p``."""
        estimate = self.database.lower_row_estimate(f"p.{from_column}")
        return f"SELECT {', '.join(columns)} FROM {table} p {joins} WHERE 1 = 1{estimate}"

    def with_tables(self, *selects: str) -> str:
        """``WITH RECURSIVE <the tables defined so far> select UNION ALL select ...``

        The builder then starts afresh, with no tables.
        """
        body = " UNION ALL ".join(selects)
        if not self._table_definitions:
            return body
        definitions = ", ".join(self._table_definitions)
        self._table_definitions = []
        return f"WITH RECURSIVE {definitions} {body}"

    def select_key_set(self, key_set: KeySet) -> str:
        """A key set as a SELECT that may stand anywhere in this statement."""
        if not self.database.nests_with_clauses:
            return key_set(self)
        # SELECT k FROM (WITH RECURSIVE <only this set's tables> SELECT k ...) alias
        outer_definitions = self._table_definitions
        self._table_definitions = []
        select = self.with_tables(key_set(self))
        self._table_definitions = outer_definitions
        return f"SELECT k FROM ({select}) {self.new_table_name()}"

    # Parameters

    def parameter(self, value: object) -> str:
        """Add a value or a ``Placeholder``, and return the SQL that stands for it."""
        number = len(self._parameters)
        self._parameters.append(value)
        return f"{_MARK}{number}{_MARK}"

    def content_type(self, model: type[Model]) -> str:
        return self.parameter(content_type_placeholder(model))

    def now(self) -> str:
        return self.parameter(NOW)

    def not_expired(self, alias: str) -> str:
        """The condition that a rule or a membership has not expired."""
        return f"({alias}.expires_at IS NULL OR {alias}.expires_at > {self.now()})"

    def in_list(self, column: str, values: Values) -> str:
        """The condition that a column holds one of the values, however many there are."""
        if not isinstance(values, ListPlaceholder):
            if not values:
                return "1 = 0"
            values = ListPlaceholder.fixed(list(values))
        if not values.many:
            return f"{column} = {self.parameter(values.only_value())}"
        parameter = self.parameter(values.packed())
        return self.database.in_list(column, parameter, of_integers=values.of_integers)

    def select_text_rows(self, columns: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
        """A SELECT that returns the given rows, with every value as text."""
        text_rows = [list(map(str, row)) for row in rows]
        return self.database.select_text_rows(columns, text_rows, self.parameter)

    # SQL that the ORM wrote

    def embed_compiled(self, text: str, parameters: Iterable[object]) -> str:
        """Turn SQL with ``%s`` for its parameters into a fragment of this statement."""
        remaining = iter(parameters)

        def replace(match: re.Match[str]) -> str:
            if match[0] == "%%":
                return "%%"  # a literal percent sign, even if an "s" follows
            return self.parameter(next(remaining))

        return re.sub("%[s%]", replace, text)

    def embed_query(self, query: Query) -> str:
        """Compile an ORM query of one column into a fragment of this statement.

        Key sets in its filters find this builder by ``enclosing_builder``, and add to it.
        """
        compiler = query.clone().get_compiler(connection=self.connection)
        _builders_by_compiler[compiler] = self
        try:
            text, parameters = compiler.as_sql()
        except EmptyResultSet:
            model = query.model
            assert model is not None
            return f"SELECT {self.pk_column(model)} FROM {self.table(model)} WHERE 1 = 0"
        finally:
            del _builders_by_compiler[compiler]
        return self.embed_compiled(text, parameters)

    # Running

    def render(self, text: str) -> tuple[str, Parameters]:
        """The SQL and the parameters, as a cursor or the ORM takes them."""
        return self._bind(self._finish(text), {})

    def execute(self, text: str) -> None:
        with self.connection.cursor() as cursor:
            cursor.execute(*self.render(text))

    def fetch(self, text: str) -> list[Row]:
        return self._fetch_all(*self.render(text))

    def fetch_cached(
        self, build: Callable[..., str], shape: tuple[Hashable, ...], arguments: Arguments
    ) -> list[Row]:
        """Run the statement that ``build(sql, *shape)`` returns, building it once for each shape.

        Its text must depend on nothing but the shape and the registry. Whatever else varies is a
        ``ListPlaceholder.named``, and is filled from ``arguments``.
        """
        cache_key = (self.connection.alias, build, shape)
        statement = _cached_statements.get(cache_key)
        if statement is None:
            statement = self._finish(build(self, *shape))
            _cached_statements[cache_key] = statement
        return self._fetch_all(*self._bind(statement, arguments))

    def to_datetime(self, value: datetime | str | None) -> datetime | None:
        """Convert a fetched time, which SQLite gives as text and MariaDB without its zone."""
        if isinstance(value, str):
            value = parse_datetime(value)
        if value is None:
            return None
        uses_time_zones = self._now.tzinfo is not None
        if uses_time_zones and value.tzinfo is None:
            return timezone.make_aware(value, self.connection.timezone)
        return value

    def _finish(self, text: str) -> _Statement:
        # Splitting at the marks gives SQL and parameter numbers by turns.
        pieces = text.split(_MARK)
        parameters = [self._parameters[int(number)] for number in pieces[1::2]]
        return _Statement("%s".join(pieces[::2]), parameters)

    def _bind(self, statement: _Statement, arguments: Arguments) -> tuple[str, Parameters]:
        execution = Execution(self.database, self._now, arguments)
        return statement.text, fill_placeholders(statement.parameters, execution)

    def _fetch_all(self, text: str, parameters: Parameters) -> list[Row]:
        with self.connection.cursor() as cursor:
            cursor.execute(text, parameters)
            return list(cursor.fetchall())
