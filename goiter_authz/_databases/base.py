"""How each of the three databases spells names, joins and casts."""

from typing import Any

from django.db.models import Model

from goiter_authz._core.keys import MAX_KEY_LENGTH, key_field, key_kind

EXACT_COLLATION = "utf8mb4_nopad_bin"

_LONGEST = {"int": len(str(-(2**63))), "uuid": 36}
_UUID_PARTS = ((1, 8), (9, 4), (13, 4), (17, 4), (21, 12))


class Dialect:
    def __init__(self, connection: Any) -> None:
        self.connection: Any = connection
        self.vendor: str = connection.vendor

    @property
    def keep_rows(self) -> str:
        """Ends a SELECT whose rows must not be deleted meanwhile. SQLite has one writer anyway."""
        return self._pick(postgresql="FOR KEY SHARE", sqlite="", mysql="LOCK IN SHARE MODE")

    def _pick(self, **by_vendor: str) -> str:
        return by_vendor[self.vendor]

    def quote(self, name: str) -> str:
        return str(self.connection.ops.quote_name(name))

    def table(self, model: type[Model]) -> str:
        return self.quote(model._meta.db_table)

    def pk(self, model: type[Model]) -> str:
        return self.quote(str(model._meta.pk.column))

    def by(self, index: str) -> str:
        """Follows a table's alias. These planners misjudge columns that are mostly null."""
        return self._pick(
            postgresql="", sqlite=f"INDEXED BY {index}", mysql=f"FORCE INDEX ({index})"
        )

    def join(self, source: str, alias: str, test: str, index: str = "", key: str = "") -> str:
        """Look rows up for each row so far. A walk has few, which no planner can know.

        Where a lookup can find many, ``key`` is any column of theirs that is never null.
        """
        table, few = (
            f"{source} {alias} {self.by(index) if index else ''}",
            self.few(f"{alias}.{key}") if key else "",
        )
        return self._pick(
            postgresql=f"CROSS JOIN LATERAL (SELECT * FROM {table} WHERE {test}{few} "
            f"OFFSET 0) {alias}",
            sqlite=f"CROSS JOIN {table} ON {test}",
            mysql=f"STRAIGHT_JOIN {table} ON {test}",
        )

    def few(self, column: str) -> str:
        """One more test, on a column that is never null. It only lowers the planner's guess.

        Guesses multiply along a walk, until PostgreSQL spends a second on compiling the
        statement, and SQLite reads whole tables into Bloom filters.
        """
        return self._pick(
            postgresql=f" AND CAST({column} IS NOT NULL AS integer) = 1",
            sqlite=f" AND likelihood(typeof({column}) <> 'null', 0.00000001)",
            mysql="",
        )

    def step(self, columns: str, table: str, column: str, joins: str) -> str:
        """A SELECT that goes on from one column of a walk's table, as ``p``."""
        return f"SELECT {columns} FROM {table} p {joins} WHERE 1 = 1{self.few(f'p.{column}')}"

    def exact(self, text: str) -> str:
        """Text that compares exactly, whatever the collation of its column."""
        return self._pick(
            postgresql=f'CAST({text} AS text) COLLATE "default"',
            sqlite=f"CAST({text} AS TEXT) COLLATE BINARY",
            mysql=f"CAST({text} AS CHAR CHARACTER SET utf8mb4) COLLATE {EXACT_COLLATION}",
        )

    def as_text(self, key: str, model: type[Model]) -> str:
        """A host key, spelt as ``str(key)``."""
        if key_kind(model) == "uuid" and self.vendor != "postgresql":
            parts = [f"SUBSTR(REPLACE({key}, '-', ''), {at}, {n})" for at, n in _UUID_PARTS]
            key = self._pick(
                sqlite=" || '-' || ".join(parts), mysql=f"CONCAT_WS('-', {', '.join(parts)})"
            )
        return self.wide(key)

    def big(self, number: str) -> str:
        """A number with room for any key, since a walk's first row sets its column's type."""
        return self._pick(
            postgresql=f"CAST({number} AS bigint)",
            sqlite=number,
            mysql=f"({number} + 0 * {2**62})",
        )

    def wide(self, text: str) -> str:
        """Exact text with room for any key: MariaDB sizes a walk's column by its first row."""
        if self.vendor != "mysql":
            return self.exact(text)
        return f"CAST({text} AS CHAR({MAX_KEY_LENGTH}) CHARACTER SET utf8mb4) COLLATE {EXACT_COLLATION}"

    def slim(self, text: str, model: type[Model]) -> str:
        """Stored text that is to be compared with a model's keys, and carried along a walk.

        MariaDB pads it to its full width, and moves a large walk to disk. It is cut one character
        past the longest key, so what was no key is still none.
        """
        width = _LONGEST.get(key_kind(model))
        return f"LEFT({text}, {width + 1})" if width and self.vendor == "mysql" else text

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

    def json_text(self, column: str) -> str:
        return f"CAST({column} AS text)" if self.vendor == "postgresql" else column

    def null(self, kind: str) -> str:
        """PostgreSQL takes a bare NULL in a UNION for text."""
        return f"CAST(NULL AS {kind})" if self.vendor == "postgresql" else "NULL"


# Every table that a statement defines starts with this, which is how a walk is recognised.
CTE_PREFIX = "authz_walk_"
