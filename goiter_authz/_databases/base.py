"""What the hand-written SQL needs from a database.

The methods take fragments of SQL and return fragments of SQL. None of them runs anything.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import ClassVar, TypeAlias

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Field, IntegerField, Model, UUIDField

from goiter_authz._core.keys import KeyKind, key_field, key_kind

# The name of every common table starts with this, which is how our statements are recognised.
CTE_PREFIX = "authz_walk_"

# Where each hyphenated part of a UUID starts among its 32 digits, and how long it is.
_UUID_PARTS = ((1, 8), (9, 4), (13, 4), (17, 4), (21, 12))

_INTEGER_PATTERN = "-?[0-9]{1,19}"
UUID_PATTERN = "[0-9a-f]{32}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"

AddParameter: TypeAlias = Callable[[object], str]
"""Adds a parameter to the statement being built, and returns the SQL that stands for it."""

ExecuteWrapper: TypeAlias = Callable[..., object]


class Database(ABC):
    """One database's way of spelling joins, casts and lists, and of steering its planner.

    A *walk* is a chain of common tables, often recursive, that starts from a few rows and follows
    links through scopes, groups or roles. No planner can know how few rows a walk has, so several
    methods are here only to keep it from reading whole tables.
    """

    # The collation that our own text columns need, or None if the default compares exactly.
    exact_collation: ClassVar[str | None] = None
    # To be added to ``connection.execute_wrappers`` of every connection to this database.
    execute_wrappers: ClassVar[tuple[ExecuteWrapper, ...]] = ()

    # Whether each key set in a statement gets its own nested WITH, or all share the outer one.
    nests_with_clauses: ClassVar[bool] = True
    # Whether searches by several indexes are written as one SELECT with ORs, or one SELECT each.
    prefers_single_scan: ClassVar[bool] = False

    # Ends a SELECT whose rows must not be deleted before the transaction ends. May be empty.
    lock_against_delete_clause: ClassVar[str]
    # Ends a SELECT that must see what other transactions have just committed. May be empty.
    read_latest_clause: ClassVar[str] = ""

    # The type to name in a cast to a 64-bit integer.
    bigint_cast_type: ClassVar[str] = "bigint"
    # The text that can be cast to its type for UUIDs, if it has one.
    _uuid_pattern: ClassVar[str] = UUID_PATTERN

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        self.connection = connection

    # Steering the planner

    @abstractmethod
    def force_index(self, index: str) -> str:
        """The hint that follows a table's alias to name its index.

        Some planners need one because they misjudge columns that are mostly null.
        """

    @abstractmethod
    def lower_row_estimate(self, column: str) -> str:
        """An ``AND ...`` that is always true, but that the planner expects few rows to pass.

        The column must never be null. Estimates multiply along a walk, and without this they grow
        until the planner prepares for millions of rows.
        """

    @abstractmethod
    def lookup_join(
        self, source: str, alias: str, on: str, *, index: str = "", not_null_column: str = ""
    ) -> str:
        """An inner join that looks rows up in ``source`` once for each row to its left.

        Where one lookup can find many rows, pass any column of theirs that is never null as
        ``not_null_column``, so that the estimate can be lowered.
        """

    def aliased(self, source: str, alias: str, index: str = "") -> str:
        """A table or subquery with its alias, to be read by the given index if there is one."""
        if not index:
            return f"{source} {alias}"
        return f"{source} {alias} {self.force_index(index)}"

    def key_subquery(self, select: str) -> str:
        """A SELECT of keys, in the form that plans best inside ``pk IN (...)``."""
        return select

    # Lists of values. Each travels whole, so that no limit on the number of parameters is met.

    @abstractmethod
    def list_parameter(self, values: Collection[object]) -> object:
        """Pack a list, which may be empty, into the one parameter that ``in_list`` takes."""

    @abstractmethod
    def in_list(self, column: str, parameter: str, *, of_integers: bool) -> str:
        """The condition that a column holds one of the values in a ``list_parameter``."""

    @abstractmethod
    def select_text_rows(
        self, columns: Sequence[str], rows: Sequence[Sequence[str]], add_parameter: AddParameter
    ) -> str:
        """A SELECT that returns the given rows of text, under the given column names."""

    # Casts

    @abstractmethod
    def exact_text(self, text: str) -> str:
        """Text in which case, accents and trailing spaces count, whatever its collation."""

    def full_width_text(self, text: str) -> str:
        """Exact text with room for any key, since a walk's first row sets its column's type."""
        return self.exact_text(text)

    def full_width_integer(self, number: str) -> str:
        """A number with room for any key, since a walk's first row sets its column's type."""
        return number

    def trim_to_key_length(self, text: str, model: type[Model]) -> str:
        """Stored text made cheap to carry along a walk, to be compared with a model's keys."""
        return text

    def json_as_text(self, column: str) -> str:
        """A JSON column as text, which can be compared and grouped, and is fetched unparsed."""
        return column

    def typed_null(self, postgresql_type: str) -> str:
        """A NULL for a column that other branches of a UNION fill with the given type."""
        return "NULL"

    # The host's keys

    def key_as_text(self, key: str, model: type[Model]) -> str:
        """A host's key as our text columns store it, which is as Python's ``str()`` spells it."""
        if key_kind(model) == "uuid":
            key = self._hyphenate_uuid(key)
        return self.full_width_text(key)

    def text_as_key(self, text: str, model: type[Model], *, only_when: str = "") -> str:
        """Stored text in the type of a host's key, so that the host's index can be used.

        A column may hold keys of other models too, on which the cast would fail. Pass the
        condition that tells them apart as ``only_when``.
        """
        kind = key_kind(model)
        if kind == "text":
            return self.exact_text(text)
        if only_when:
            text = f"CASE WHEN {only_when} THEN {text} END"
        if kind == "int":
            return f"CAST({text} AS {self.bigint_cast_type})"
        if key_field(model).db_type(self.connection) == "uuid":
            return f"CAST({text} AS uuid)"
        return self._uuid_as_char32(text)

    def column_as_text(self, column: str, kind: KeyKind) -> str:
        """Like ``key_as_text``, for any column, and with no limit on its length."""
        if kind == "uuid":
            column = self._hyphenate_uuid(column)
        return self.exact_text(column)

    def any_text_as_value(
        self, text: str, field: "Field[object, object]", add_parameter: AddParameter
    ) -> str:
        """Exact text in the type of an integer, UUID or text column. Junk never makes it fail."""
        if isinstance(field, IntegerField):
            is_number = self._matches(text, _INTEGER_PATTERN, add_parameter)
            fits = f"CAST({text} AS DECIMAL(20)) BETWEEN {-(2**63)} AND {2**63 - 1}"
            # Nested, since the two sides of an AND may be tried in either order.
            number = f"CASE WHEN {is_number} THEN CASE WHEN {fits} THEN {text} END END"
            return f"CAST({number} AS {self.bigint_cast_type})"
        if not isinstance(field, UUIDField):
            return self.exact_text(text)
        if field.db_type(self.connection) != "uuid":
            return self._uuid_as_char32(text)
        is_uuid = self._matches(text, self._uuid_pattern, add_parameter)
        return f"CAST(CASE WHEN {is_uuid} THEN {text} END AS uuid)"

    @abstractmethod
    def _matches(self, text: str, pattern: str, add_parameter: AddParameter) -> str:
        """The condition that the whole of a text matches a pattern, where a cast needs it to."""

    def exact_key(self, key: str, model: type[Model]) -> str:
        """A key read from a common table, where text has lost its explicit collation."""
        if key_kind(model) == "text":
            return self.exact_text(key)
        return key

    @abstractmethod
    def _hyphenate_uuid(self, key: str) -> str:
        """A UUID column in a form that has its hyphens when it is cast to text."""

    def _uuid_parts(self, key: str) -> list[str]:
        """The five parts of a UUID, whether it is stored with hyphens or without."""
        digits = f"REPLACE({key}, '-', '')"
        return [f"SUBSTR({digits}, {start}, {length})" for start, length in _UUID_PARTS]

    def _uuid_as_char32(self, text: str) -> str:
        """A UUID's text as Django stores it where the column has no UUID type."""
        return f"REPLACE({text}, '-', '')"

    # Writing

    def skip_duplicates_clause(self, table: str) -> str:
        """Ends an INSERT, so that it leaves out rows that would break a unique constraint."""
        return "ON CONFLICT DO NOTHING"
