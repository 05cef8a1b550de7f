"""Builds one statement, and holds every difference between the three databases."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from functools import partial
from itertools import count
from typing import Any, TypeAlias
from uuid import UUID

from django.core.exceptions import EmptyResultSet
from django.db.models import Expression, Field, Model
from django.db.models.sql import Query
from django.utils import timezone
from django.utils.dateparse import parse_datetime

from goiter_authz._policy.keys import MAX_KEY_LENGTH, Key, key_field, key_kind
from goiter_authz._tables.fields import MARIADB_EXACT
from goiter_authz._tables.refs import key_column, type_id

# Every table that a statement defines starts with this, which is how a walk is recognised.
PREFIX = "authz_walk_"

# Parameters are marked in the text, so that fragments can be joined in any order.
_MARK = "\x00"
_UUID_PARTS = ((1, 8), (9, 4), (13, 4), (17, 4), (21, 12))

KeySet: TypeAlias = Callable[["Sql"], str]
"""Builds a SELECT of one column, ``k``, and defines the tables that it needs."""


class Sql:
    def __init__(self, connection: Any, now: datetime | None = None) -> None:
        self.connection = connection
        self.vendor: str = connection.vendor
        self._now = now or timezone.now()
        self._values: list[object] = []
        self._tables: list[str] = []
        self._numbers = count()
        # A walk starts from few rows, which a planner without statistics cannot know.
        self.then = self._pick(postgresql="JOIN", sqlite="CROSS JOIN", mysql="STRAIGHT_JOIN")
        # Ends a SELECT whose rows must not be deleted meanwhile. SQLite has one writer anyway.
        self.keep_rows = self._pick(
            postgresql="FOR KEY SHARE", sqlite="", mysql="LOCK IN SHARE MODE"
        )

    def _pick(self, **by_vendor: str) -> str:
        return by_vendor[self.vendor]

    # Names

    def quote(self, name: str) -> str:
        return str(self.connection.ops.quote_name(name))

    def table(self, model: type[Model]) -> str:
        return self.quote(model._meta.db_table)

    def pk(self, model: type[Model]) -> str:
        return self.quote(str(model._meta.pk.column))

    def new_name(self) -> str:
        return f"{PREFIX}{next(self._numbers)}"

    def define(self, columns: Iterable[str], selects: Sequence[str], name: str = "") -> str:
        """Add a common table. It has no duplicates, so a recursive one ends on a cycle too."""
        name = name or self.new_name()
        self._tables.append(f"{name}({', '.join(columns)}) AS ({' UNION '.join(selects)})")
        return name

    def select(self, *selects: str) -> str:
        """Close a statement over the tables defined so far."""
        head = f"WITH RECURSIVE {', '.join(self._tables)} " if self._tables else ""
        self._tables = []
        return head + " UNION ALL ".join(selects)

    def keys(self, build: KeySet) -> str:
        """A key set as a SELECT that may stand anywhere in this statement."""
        if self.vendor == "sqlite":  # it parses only about ten levels of nesting
            return build(self)
        # MariaDB takes only 64 tables in one WITH, so each set has its own.
        outer, self._tables = self._tables, []
        closed = self.select(build(self))
        self._tables = outer
        return f"SELECT k FROM ({closed}) {self.new_name()}"

    # Values

    def value(self, value: object) -> str:
        self._values.append(value)
        return f"{_MARK}{len(self._values) - 1}{_MARK}"

    def type_id(self, model: type[Model]) -> str:
        return self.value(type_id(model, self.connection.alias))

    def now(self) -> str:
        return self.value(self.connection.ops.adapt_datetimefield_value(self._now))

    def unexpired(self, alias: str) -> str:
        return f"({alias}.expires_at IS NULL OR {alias}.expires_at > {self.now()})"

    def among(self, column: str, values: Iterable[object]) -> str:
        """A list of any length as one parameter, so that no limit on parameters is met."""
        values = list(values)
        if len(values) <= 1:
            return f"{column} = {self.value(values[0])}" if values else "1 = 0"
        if self.vendor == "postgresql":
            return f"{column} = ANY({self.value(values)})"
        if self.vendor == "sqlite":
            return f"{column} IN (SELECT value FROM json_each({self.value(json.dumps(values))}))"
        return f"{column} IN {self.value(tuple(values))}"

    def pairs(self, pairs: Iterable[tuple[Key, Key]]) -> str:
        """A table of two text columns, ``a`` and ``b``."""
        data = self.value(json.dumps([[str(a), str(b)] for a, b in pairs]))
        text = f"VARCHAR({MAX_KEY_LENGTH}) CHARACTER SET utf8mb4 COLLATE {MARIADB_EXACT}"
        select = self._pick(
            postgresql=f"SELECT j ->> 0, j ->> 1 FROM jsonb_array_elements({data}::jsonb) j",
            sqlite="SELECT json_extract(value, '$[0]'), json_extract(value, '$[1]') "
            f"FROM json_each({data})",
            mysql=f"SELECT a, b FROM JSON_TABLE({data}, '$[*]' "
            f"COLUMNS(a {text} PATH '$[0]', b {text} PATH '$[1]')) j",
        )
        return self.define("ab", [select])

    def embed(self, text: str, params: Iterable[object]) -> str:
        """Take in SQL that the ORM compiled."""
        remaining = iter(params)
        return re.sub(
            "%[s%]", lambda m: self.value(next(remaining)) if m[0] == "%s" else "%%", text
        )

    def subquery(self, query: Query) -> str:
        compiler: Any = query.clone().get_compiler(connection=self.connection)
        compiler.authz_statement = self
        try:
            return self.embed(*compiler.as_sql())
        except EmptyResultSet:
            model: Any = query.model
            return f"SELECT {self.pk(model)} FROM {self.table(model)} WHERE 1 = 0"

    # Keys

    def exact(self, text: str) -> str:
        """Text that compares exactly, whatever the collation of its column."""
        return self._pick(
            postgresql=f'CAST({text} AS text) COLLATE "default"',
            sqlite=f"CAST({text} AS TEXT) COLLATE BINARY",
            mysql=f"CAST({text} AS CHAR CHARACTER SET utf8mb4) COLLATE {MARIADB_EXACT}",
        )

    def as_text(self, key: str, model: type[Model]) -> str:
        """A host key, spelt as ``str(key)``."""
        if key_kind(model) == "uuid" and self.vendor != "postgresql":
            parts = [f"SUBSTR(REPLACE({key}, '-', ''), {at}, {n})" for at, n in _UUID_PARTS]
            key = self._pick(
                sqlite=" || '-' || ".join(parts), mysql=f"CONCAT_WS('-', {', '.join(parts)})"
            )
        return self.wide(key)

    def wide(self, text: str) -> str:
        """Exact text with room for any key: MariaDB sizes a walk's column by its first row."""
        if self.vendor != "mysql":
            return self.exact(text)
        return (
            f"CAST({text} AS CHAR({MAX_KEY_LENGTH}) CHARACTER SET utf8mb4) COLLATE {MARIADB_EXACT}"
        )

    def as_key(self, text: str, model: type[Model], when: str = "") -> str:
        """Stored text as a host key. ``when`` keeps the cast off other models' keys."""
        kind = key_kind(model)
        if kind == "text":
            return self.exact(text)
        if when:
            text = f"CASE WHEN {when} THEN {text} END"
        if kind == "int":
            return f"CAST({text} AS {'SIGNED' if self.vendor == 'mysql' else 'bigint'})"
        if key_field(model).db_type(self.connection) == "uuid":
            return f"CAST({text} AS uuid)"
        # Kept as char(32). Without its collation, the text fits that of any column.
        return self._pick(
            sqlite=f"REPLACE({text}, '-', '')", mysql=f"CAST(REPLACE({text}, '-', '') AS BINARY)"
        )

    def comparable(self, key: str, model: type[Model]) -> str:
        """A key that passed through a table, where text loses its claim to be exact."""
        return self.exact(key) if key_kind(model) == "text" else key

    def host_values(self, model: type[Model], keys: Iterable[Key]) -> list[object]:
        field = key_field(model)
        values = map(UUID, map(str, keys)) if key_kind(model) == "uuid" else keys
        return [field.get_db_prep_value(each, self.connection, prepared=True) for each in values]

    def has_key(self, column: str, model: type[Model], keys: Iterable[Key]) -> str:
        """A host's key column holds exactly one of these keys."""
        values = self.host_values(model, keys)
        found = self.among(column, values)
        if key_kind(model) == "text":
            return f"{found} AND {self.among(self.exact(column), values)}"
        return found

    def stored_key(self, alias: str, prefix: str, model: type[Model]) -> str:
        """The key in a member's or rule's columns, fit to look the host's row up by."""
        column = f"{alias}.{key_column(prefix, model)}"
        if key_kind(model) == "int":
            return column
        return self.as_key(column, model, f"{alias}.{prefix}_type_id = {self.type_id(model)}")

    def points_at(self, alias: str, prefix: str, model: type[Model], key: str) -> str:
        """The reverse, fit to look the member or rule up by the host's key."""
        if key_kind(model) != "int":
            key = self.as_text(key, model)
        return (
            f"{alias}.{prefix}_type_id = {self.type_id(model)} "
            f"AND {alias}.{key_column(prefix, model)} = {key}"
        )

    def json_text(self, column: str) -> str:
        return f"CAST({column} AS text)" if self.vendor == "postgresql" else column

    def null(self, kind: str) -> str:
        """PostgreSQL takes a bare NULL in a UNION for text."""
        return f"CAST(NULL AS {kind})" if self.vendor == "postgresql" else "NULL"

    # Running

    def render(self, text: str) -> tuple[str, tuple[Any, ...]]:
        parts = text.split(_MARK)
        return "%s".join(parts[::2]), tuple(self._values[int(number)] for number in parts[1::2])

    def fetch(self, text: str) -> list[Any]:
        with self.connection.cursor() as cursor:
            cursor.execute(*self.render(text))
            return list(cursor.fetchall())

    def moment(self, value: datetime | str | None) -> datetime | None:
        """A fetched time, which SQLite gives as text and MariaDB without its zone."""
        if isinstance(value, str):
            value = parse_datetime(value)
        if value is None or value.tzinfo or self._now.tzinfo is None:
            return value
        return timezone.make_aware(value, self.connection.timezone)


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
        return sql.render(f"({sql.select(sql.keys(self.build))})")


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
