"""How each database turns the values under some keys of a JSON column into rows.

Every step is a table of array elements, and a value that is no array is first wrapped in one. So
an array anywhere on the way stands for its elements. A step into anything but an object or null
gives an array as its element, which marks a dead end.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence

from django.db.backends.base.base import BaseDatabaseWrapper

# JSON text with no NUL and no half of a surrogate pair. PostgreSQL stores no other.
STORABLE_JSON = r"(?i)^(?:[^\\]++|\\ud[89ab]..\\ud[c-f]..|\\(?!u0000|ud[89a-f]).)*+$"

_KEY = re.compile(r"[A-Za-z0-9_]+")
_VALUE = "authz_json"  # the alias of the last table
_DEAD_END = "'[[]]'"


def is_plain_key(key: str) -> bool:
    """Other keys can be stored with escapes, which not every database sees through."""
    return bool(_KEY.fullmatch(key))


class JsonReader(ABC):
    """The methods return fragments of SQL. Those with no arguments describe one value."""

    def tables(self, column: str, keys: Sequence[str]) -> str:
        """What follows FROM. It has one row for each value."""
        if not all(is_plain_key(key) for key in keys):
            raise ValueError(f"The keys {keys!r} cannot be written into SQL.")
        aliases = [f"{_VALUE}_{position}" for position in range(len(keys))] + [_VALUE]
        tables = [self._elements(self._document(column), aliases[0])]
        for position, key in enumerate(keys):
            member = self._member(aliases[position], key)
            tables.append(self._elements(member, aliases[position + 1]))
        return " CROSS JOIN ".join(tables)

    @abstractmethod
    def _document(self, column: str) -> str:
        """The whole column, as an array."""

    @abstractmethod
    def _member(self, alias: str, key: str) -> str:
        """What a table's element has under the key, as an array."""

    @abstractmethod
    def _elements(self, array: str, alias: str) -> str:
        """A table of an array's elements."""

    @abstractmethod
    def kind(self) -> str:
        """'string', 'number', 'boolean', 'null', 'object' or 'array'."""

    @abstractmethod
    def text(self) -> str:
        """A string without its quotes, or the spelling of a number, true or false."""

    @abstractmethod
    def number(self) -> str:
        """The text as an exact number. It is never an error, whatever the text is."""

    def approximate(self) -> str:
        """The same, in a type that does not round a tiny number to zero."""
        return self.number()

    def truth(self) -> str:
        return f"LOWER({self.text()}) = 'true'"


class _PostgreSQL(JsonReader):
    def _document(self, column: str) -> str:
        return (
            f"CASE jsonb_typeof({column}) WHEN 'array' THEN {column} "
            f"ELSE jsonb_build_array({column}) END"
        )

    def _member(self, alias: str, key: str) -> str:
        member = self._document(f"{alias}.v -> '{key}'")
        return (
            f"CASE jsonb_typeof({alias}.v) WHEN 'object' THEN {member} "
            f"WHEN 'null' THEN '[]' ELSE {_DEAD_END} END"
        )

    def _elements(self, array: str, alias: str) -> str:
        # The planner takes jsonb_array_elements() for a hundred rows and unnest() for ten.
        # Estimates multiply, and with a high one it spends a second on compiling the statement.
        return f"LATERAL unnest(ARRAY(SELECT jsonb_array_elements({array}))) {alias}(v)"

    def kind(self) -> str:
        return f"jsonb_typeof({_VALUE}.v)"

    def text(self) -> str:
        return f"{_VALUE}.v #>> '{{}}'"

    def number(self) -> str:
        text = f"({self.text()})"
        return (
            f"CASE WHEN {text} ~ '^-?[0-9]+([.][0-9]+)?$' AND length({text}) < 300 "
            f"THEN CAST({text} AS numeric) WHEN {self.kind()} = 'number' THEN 1e300 ELSE 0 END"
        )


class _SQLite(JsonReader):
    def _document(self, column: str) -> str:
        # It would cut a string short at a NUL.
        return (
            f"CASE WHEN instr({column}, '\\u') AND NOT {column} REGEXP '{STORABLE_JSON}' "
            f"THEN {_DEAD_END} WHEN json_type({column}) = 'array' THEN {column} "
            f"ELSE '[' || {column} || ']' END"
        )

    def _member(self, alias: str, key: str) -> str:
        # Given a second path, which finds null, json_extract() returns an array and keeps types.
        arguments = f"{alias}.value, '$.\"{key}\"'"
        return (
            f"CASE WHEN {alias}.type = 'null' THEN '[]' "
            f"WHEN {alias}.type <> 'object' THEN {_DEAD_END} "
            f"WHEN json_type({arguments}) = 'array' THEN json_extract({arguments}) "
            f"ELSE json_extract({arguments}, '$[0]') END"
        )

    def _elements(self, array: str, alias: str) -> str:
        return f"json_each({array}) {alias}"

    def kind(self) -> str:
        return (
            f"CASE {_VALUE}.type WHEN 'text' THEN 'string' WHEN 'integer' THEN 'number' "
            "WHEN 'real' THEN 'number' WHEN 'true' THEN 'boolean' WHEN 'false' THEN 'boolean' "
            f"ELSE {_VALUE}.type END"
        )

    def text(self) -> str:
        is_boolean = f"{_VALUE}.type IN ('true', 'false')"
        return f"CASE WHEN {is_boolean} THEN {_VALUE}.type ELSE {_VALUE}.value END"

    def number(self) -> str:
        # The smallest integer has no absolute value, and is out of range in any case.
        return f"MAX(CAST({_VALUE}.value AS NUMERIC), {1 - 2**63})"


class _MariaDB(JsonReader):
    def _document(self, column: str) -> str:
        backslash = "CHAR(92 USING utf8mb4)"  # how to write one depends on the SQL mode
        escapes = f"REPLACE({column}, REPEAT({backslash}, 2), '')"
        return (
            f"CASE WHEN INSTR({escapes}, CONCAT({backslash}, 'u0000')) THEN {_DEAD_END} "
            f"ELSE {self._as_array(column)} END"
        )

    def _as_array(self, value: str) -> str:
        return f"IF(JSON_TYPE({value}) = 'ARRAY', {value}, CONCAT('[', {value}, ']'))"

    def _member(self, alias: str, key: str) -> str:
        member = self._as_array(f"JSON_EXTRACT({alias}.v, '$.\"{key}\"')")
        return (
            f"CASE COALESCE(JSON_TYPE({alias}.v), 'NULL') WHEN 'OBJECT' THEN {member} "
            f"WHEN 'NULL' THEN '[]' ELSE {_DEAD_END} END"
        )

    def _elements(self, array: str, alias: str) -> str:
        return f"JSON_TABLE({array}, '$[*]' COLUMNS(v JSON PATH '$')) {alias}"

    def kind(self) -> str:
        return (
            f"CASE COALESCE(JSON_TYPE({_VALUE}.v), 'NULL') WHEN 'NULL' THEN 'null' "
            "WHEN 'STRING' THEN 'string' WHEN 'BOOLEAN' THEN 'boolean' "
            "WHEN 'OBJECT' THEN 'object' WHEN 'ARRAY' THEN 'array' ELSE 'number' END"
        )

    def text(self) -> str:
        return f"JSON_UNQUOTE({_VALUE}.v)"

    def number(self) -> str:
        return f"CAST({self._numeric_text()} AS DECIMAL(65, 30))"

    def approximate(self) -> str:
        return f"CAST({self._numeric_text()} AS DOUBLE)"

    def _numeric_text(self) -> str:
        # In an UPDATE or a DELETE, a cast that loses anything is an error.
        text = self.text()
        is_number = f"{text} REGEXP '(?s)^-?[0-9]+([.][0-9]+)?([eE][-+]?[0-9]+)?(?!.)'"
        is_huge = f"{text} REGEXP '^-?[0-9]{{30}}|[eE][+]?0*([2-9][0-9]|[1-9][0-9]{{2}})'"
        return f"CASE WHEN NOT ({is_number}) THEN '0' WHEN {is_huge} THEN '1e20' ELSE {text} END"


_READERS = {"postgresql": _PostgreSQL(), "sqlite": _SQLite(), "mysql": _MariaDB()}


def json_reader_for(connection: BaseDatabaseWrapper) -> JsonReader:
    return _READERS[connection.vendor]
