"""SQLite. Lists reach it as JSON, and its parser limits how deeply a statement can nest."""

import json
from collections.abc import Collection, Sequence

from goiter_authz._databases.base import AddParameter, Database


class SQLite(Database):
    # It parses only about ten levels of nesting.
    nests_with_clauses = False
    # It has no row locks, and needs none: there is only one writer at a time.
    lock_against_delete_clause = ""

    def force_index(self, index: str) -> str:
        return f"INDEXED BY {index}"

    def lower_row_estimate(self, column: str) -> str:
        # With a high estimate it would read whole tables into Bloom filters.
        return f" AND likelihood(typeof({column}) <> 'null', 0.00000001)"

    def lookup_join(
        self, source: str, alias: str, on: str, *, index: str = "", not_null_column: str = ""
    ) -> str:
        # It never reorders the tables of a CROSS JOIN.
        return f"CROSS JOIN {self.aliased(source, alias, index)} ON {on}"

    def list_parameter(self, values: Collection[object]) -> str:
        return json.dumps(list(values))

    def in_list(self, column: str, parameter: str, *, of_integers: bool) -> str:
        return f"{column} IN (SELECT value FROM json_each({parameter}))"

    def select_text_rows(
        self, columns: Sequence[str], rows: Sequence[Sequence[str]], add_parameter: AddParameter
    ) -> str:
        extracted = [
            f"json_extract(value, '$[{position}]') AS {column}"
            for position, column in enumerate(columns)
        ]
        return f"SELECT {', '.join(extracted)} FROM json_each({add_parameter(json.dumps(rows))})"

    def exact_text(self, text: str) -> str:
        return f"CAST({text} AS TEXT) COLLATE BINARY"

    def _matches(self, text: str, pattern: str, add_parameter: AddParameter) -> str:
        return "1 = 1"  # none of its casts can fail

    def _hyphenate_uuid(self, key: str) -> str:
        return " || '-' || ".join(self._uuid_parts(key))
