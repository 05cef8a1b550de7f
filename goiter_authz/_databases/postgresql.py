"""PostgreSQL. It takes no hints, so its planner is steered by the shape of the statement."""

from collections.abc import Collection, Sequence

from goiter_authz._databases.base import AddParameter, Database


class PostgreSQL(Database):
    # It plans one scan far sooner than several, and still uses an index for each side of an OR.
    prefers_single_scan = True
    lock_against_delete_clause = "FOR KEY SHARE"

    def force_index(self, index: str) -> str:
        return ""

    def lower_row_estimate(self, column: str) -> str:
        # It has no statistics for an expression, so it assumes that few rows pass. With a high
        # estimate it would spend a second on compiling the statement to machine code.
        return f" AND CAST({column} IS NOT NULL AS integer) = 1"

    def lookup_join(
        self, source: str, alias: str, on: str, *, index: str = "", not_null_column: str = ""
    ) -> str:
        if not_null_column:
            on += self.lower_row_estimate(f"{alias}.{not_null_column}")
        # OFFSET 0 keeps the planner from flattening the subquery into a join of its own choice.
        return f"CROSS JOIN LATERAL (SELECT * FROM {source} {alias} WHERE {on} OFFSET 0) {alias}"

    def key_subquery(self, select: str) -> str:
        # Without the array it guesses at the number of keys, and may read through the whole
        # table to fill an ordered page.
        return f"SELECT unnest(ARRAY({select}))"

    def list_parameter(self, values: Collection[object]) -> str:
        """The text of an array. The driver takes far longer to adapt a Python list."""
        if all(type(value) is int for value in values):
            return "{" + ",".join(map(str, values)) + "}"
        escaped = [str(value).replace("\\", "\\\\").replace('"', '\\"') for value in values]
        return '{"' + '","'.join(escaped) + '"}'

    def in_list(self, column: str, parameter: str, *, of_integers: bool) -> str:
        if of_integers:
            # The array would take the column's type, and a caller's key may be too large for it.
            return f"{column} = ANY({parameter}::bigint[])"
        return f"{column} = ANY({parameter})"

    def select_text_rows(
        self, columns: Sequence[str], rows: Sequence[Sequence[str]], add_parameter: AddParameter
    ) -> str:
        # One array for each column, which unnest() puts side by side.
        arrays = []
        for position in range(len(columns)):
            array = self.list_parameter([row[position] for row in rows])
            arrays.append(f"{add_parameter(array)}::text[]")
        return f"SELECT * FROM unnest({', '.join(arrays)}) j({', '.join(columns)})"

    def exact_text(self, text: str) -> str:
        return f'CAST({text} AS text) COLLATE "default"'

    def full_width_integer(self, number: str) -> str:
        return f"CAST({number} AS bigint)"

    def json_as_text(self, column: str) -> str:
        return f"CAST({column} AS text)"

    def typed_null(self, postgresql_type: str) -> str:
        # It takes a bare NULL in a UNION for text.
        return f"CAST(NULL AS {postgresql_type})"

    def _matches(self, text: str, pattern: str, add_parameter: AddParameter) -> str:
        return f"{text} ~ {add_parameter(f'^({pattern})$')}"

    def _hyphenate_uuid(self, key: str) -> str:
        return key  # its uuid type is written with hyphens
