"""Builds and runs one statement: its common tables and its parameters."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from datetime import datetime
from functools import cache
from itertools import count
from typing import Any, TypeAlias
from uuid import UUID

from django.core.exceptions import EmptyResultSet
from django.db.models import Model
from django.db.models.sql import Query
from django.utils import timezone
from django.utils.dateparse import parse_datetime

from goiter_authz._core.keys import MAX_KEY_LENGTH, Key, key_field, key_kind
from goiter_authz._core.registry import registry_listeners
from goiter_authz._databases.base import CTE_PREFIX, EXACT_COLLATION, Dialect
from goiter_authz.models._references import content_type_id, key_column

# Parameters are marked in the text, so that fragments can be joined in any order.
_MARK = "\x00"

KeySet: TypeAlias = Callable[["SqlBuilder"], str]
"""Builds a SELECT of one column, ``k``, and defines the tables that it needs."""


_Fill: TypeAlias = Callable[["SqlBuilder", Mapping[str, Any]], Any]


class Placeholder:
    """A value that is filled in each time a statement runs, so that its text is built once."""

    def __init__(self, fill: _Fill, *, many: bool = False, numbers: bool = False) -> None:
        self.fill, self.many, self.numbers = fill, many, numbers

    @classmethod
    def named(cls, name: str, *, many: bool = True, numbers: bool = False) -> Placeholder:
        """For a list, which holds just one value unless ``many``."""
        return cls(lambda sql, given: given[name], many=many, numbers=numbers)

    def then(self, convert: Callable[[SqlBuilder, Any], Any]) -> Placeholder:
        return Placeholder(lambda sql, given: convert(sql, self.fill(sql, given)), many=self.many)


def _array(values: Collection[Any]) -> str:
    """PostgreSQL's text for an array, as a parameter. The driver takes far longer over a list."""
    if all(type(each) is int for each in values):
        return f"{{{','.join(map(str, values))}}}"
    texts = [str(each).replace("\\", "\\\\").replace('"', '\\"') for each in values]
    return '{"' + '","'.join(texts) + '"}'


_NOW = Placeholder(lambda sql, given: sql.connection.ops.adapt_datetimefield_value(sql.instant))
_texts: dict[Hashable, tuple[str, list[Any]]] = {}
registry_listeners.append(_texts.clear)


@cache
def _type_slot(model: type[Model]) -> Placeholder:
    return Placeholder(lambda sql, given: content_type_id(model, sql.connection.alias))


Values: TypeAlias = Collection[Any] | Placeholder


class SqlBuilder(Dialect):
    def __init__(self, connection: Any, now: datetime | None = None) -> None:
        super().__init__(connection)
        self.instant: datetime = now or timezone.now()
        self._values: list[object] = []
        self._tables: list[str] = []
        self._numbers = count()

    # Common tables

    def new_name(self) -> str:
        return f"{CTE_PREFIX}{next(self._numbers)}"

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
        return self.value(_type_slot(model))

    def now(self) -> str:
        return self.value(_NOW)

    def unexpired(self, alias: str) -> str:
        return f"({alias}.expires_at IS NULL OR {alias}.expires_at > {self.now()})"

    def among(self, column: str, values: Values) -> str:
        """A list of any length as one parameter, so that no limit on parameters is met."""
        if not isinstance(values, Placeholder):
            if not (listed := list(values)):
                return "1 = 0"
            values = Placeholder(
                lambda sql, given: listed, many=len(listed) > 1, numbers=type(listed[0]) is int
            )
        if not values.many:
            return f"{column} = {self.value(values.then(lambda sql, each: next(iter(each))))}"
        if self.vendor == "postgresql":
            array = self.value(values.then(lambda sql, each: _array(each)))
            # A caller's key may be too large for a host's narrow column.
            return f"{column} = ANY({array}{'::bigint[]' * values.numbers})"
        if self.vendor == "sqlite":
            data = self.value(values.then(lambda sql, each: json.dumps(list(each))))
            return f"{column} IN (SELECT value FROM json_each({data}))"
        return f"{column} IN {self.value(values.then(lambda sql, each: tuple(each) or (None,)))}"

    def data(self, names: str, rows: Iterable[Iterable[Key]]) -> str:
        """A SELECT of rows of text, with one column for each letter."""
        texts = [list(map(str, row)) for row in rows]
        if self.vendor == "postgresql":
            arrays = (
                f"{self.value(_array([row[n] for row in texts]))}::text[]"
                for n in range(len(names))
            )
            return f"SELECT * FROM unnest({', '.join(arrays)}) j({', '.join(names)})"
        data = self.value(json.dumps(texts))
        text = f"VARCHAR({MAX_KEY_LENGTH}) CHARACTER SET utf8mb4 COLLATE {EXACT_COLLATION}"
        column = self._pick(
            sqlite="json_extract(value, '$[{n}]') AS {name}",
            mysql="{name} " + text + " PATH '$[{n}]'",
        )
        columns = ", ".join(column.format(n=n, name=name) for n, name in enumerate(names))
        return self._pick(
            sqlite=f"SELECT {columns} FROM json_each({data})",
            mysql=f"SELECT * FROM JSON_TABLE({data}, '$[*]' COLUMNS({columns})) j",
        )

    def pairs(self, pairs: Iterable[tuple[Key, Key]]) -> str:
        """A table of two text columns, ``a`` and ``b``."""
        return self.define("ab", [self.data("ab", pairs)])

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

    def host_values(self, model: type[Model], keys: Values) -> Any:
        if key_kind(model) == "int":
            return keys
        if isinstance(keys, Placeholder):
            return keys.then(lambda sql, each: sql.host_values(model, each))
        field = key_field(model)
        values = map(UUID, map(str, keys)) if key_kind(model) == "uuid" else keys
        return [field.get_db_prep_value(each, self.connection, prepared=True) for each in values]

    def has_key(self, column: str, model: type[Model], keys: Values) -> str:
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

    # Running

    def _split(self, text: str) -> tuple[str, list[Any]]:
        parts = text.split(_MARK)
        return "%s".join(parts[::2]), [self._values[int(number)] for number in parts[1::2]]

    def _filled(self, values: list[Any], given: Mapping[str, Any]) -> tuple[Any, ...]:
        slots = {id(each): each for each in values if type(each) is Placeholder}
        filled = {key: slot.fill(self, given) for key, slot in slots.items()}
        return tuple([filled.get(id(each), each) for each in values])

    def render(self, text: str) -> tuple[str, tuple[Any, ...]]:
        text, values = self._split(text)
        return text, self._filled(values, {})

    def fetch(self, text: str) -> list[Any]:
        return self._run(*self.render(text))

    def execute(self, text: str) -> None:
        with self.connection.cursor() as cursor:
            cursor.execute(*self.render(text))

    def fetch_built(self, build: Callable[..., str], *shape: Hashable, **given: Any) -> list[Any]:
        """Build the statement once for each shape. ``given`` fills its named slots."""
        key = (self.connection.alias, build, shape)
        if key not in _texts:
            _texts[key] = self._split(build(self, *shape))
        text, values = _texts[key]
        return self._run(text, self._filled(values, given))

    def _run(self, text: str, params: tuple[Any, ...]) -> list[Any]:
        with self.connection.cursor() as cursor:
            cursor.execute(text, params)
            return list(cursor.fetchall())

    def moment(self, value: datetime | str | None) -> datetime | None:
        """A fetched time, which SQLite gives as text and MariaDB without its zone."""
        if isinstance(value, str):
            value = parse_datetime(value)
        if value is None or value.tzinfo or self.instant.tzinfo is None:
            return value
        return timezone.make_aware(value, self.connection.timezone)
