"""MariaDB, which Django calls "mysql".

Two of its defaults could give wrong answers. Its collations ignore case and trailing spaces, so
text is compared under ``EXACT_COLLATION``. And it ends a long recursion early with only a warning,
which ``refuse_cut_off_walks`` turns into an error.
"""

import json
from collections.abc import Callable, Collection, Mapping, Sequence

from django.db import OperationalError
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model

from goiter_authz._core.keys import MAX_KEY_LENGTH, key_kind
from goiter_authz._databases.base import CTE_PREFIX, UUID_PATTERN, AddParameter, Database

# Case, accents and trailing spaces all count under this collation.
EXACT_COLLATION = "utf8mb4_nopad_bin"

# The code of the warning that a recursion reached max_recursive_iterations.
_RESULT_INCOMPLETE = 1931

# The most characters that a key can have as text, for the kinds of key that have a short limit.
_LONGEST_KEY = {"int": len(str(-(2**63))), "uuid": 36}


def refuse_cut_off_walks(
    execute: Callable[..., object],
    sql: object,
    params: object,
    many: bool,
    context: Mapping[str, BaseDatabaseWrapper],
) -> object:
    """Raise if MariaDB cut short one of our recursive queries.

    This is an execute wrapper because a queryset runs long after it has left our hands.
    """
    result = execute(sql, params, many, context)
    if isinstance(sql, str) and CTE_PREFIX in sql:
        _raise_if_result_incomplete(context["connection"])
    return result


def _raise_if_result_incomplete(connection: BaseDatabaseWrapper) -> None:
    driver = connection.connection
    # Reading the warnings costs a query, which a driver that counts them can spare us.
    if hasattr(driver, "warning_count") and not driver.warning_count():
        return
    for _level, code, message in driver.show_warnings():
        if int(code) == _RESULT_INCOMPLETE:
            raise OperationalError(
                "MariaDB cut short a walk through scopes, groups or roles, so the answer "
                f"could be wrong. Raise max_recursive_iterations. It said: {message}"
            )


class MariaDB(Database):
    exact_collation = EXACT_COLLATION
    execute_wrappers = (refuse_cut_off_walks,)

    # It takes only 64 tables in one WITH.
    nests_with_clauses = True
    lock_against_delete_clause = "LOCK IN SHARE MODE"
    # A locking read sees what has just been committed, at any isolation level.
    read_latest_clause = "LOCK IN SHARE MODE"
    bigint_cast_type = "SIGNED"
    # Its type refuses a UUID whose seventh byte is 0x80 or more, and whose ninth is 0x01 to 0x80.
    _uuid_pattern = f"(?!(-?[0-9a-f]){{12}}-?[89a-f]...-?(?!00)([0-7].|80))({UUID_PATTERN})"

    def force_index(self, index: str) -> str:
        return f"FORCE INDEX ({index})"

    def lower_row_estimate(self, column: str) -> str:
        return ""

    def lookup_join(
        self, source: str, alias: str, on: str, *, index: str = "", not_null_column: str = ""
    ) -> str:
        return f"STRAIGHT_JOIN {self.aliased(source, alias, index)} ON {on}"

    def list_parameter(self, values: Collection[object]) -> tuple[object, ...]:
        # The driver writes a tuple out in brackets. "IN ()" is an error, and NULL matches nothing.
        if not values:
            return (None,)
        return tuple(values)

    def in_list(self, column: str, parameter: str, *, of_integers: bool) -> str:
        return f"{column} IN {parameter}"

    def select_text_rows(
        self, columns: Sequence[str], rows: Sequence[Sequence[str]], add_parameter: AddParameter
    ) -> str:
        text_type = f"VARCHAR({MAX_KEY_LENGTH}) CHARACTER SET utf8mb4 COLLATE {EXACT_COLLATION}"
        definitions = ", ".join(
            f"{column} {text_type} PATH '$[{position}]'" for position, column in enumerate(columns)
        )
        document = add_parameter(json.dumps(rows))
        return f"SELECT * FROM JSON_TABLE({document}, '$[*]' COLUMNS({definitions})) j"

    def exact_text(self, text: str) -> str:
        return f"CAST({text} AS CHAR CHARACTER SET utf8mb4) COLLATE {EXACT_COLLATION}"

    def full_width_text(self, text: str) -> str:
        text_type = f"CHAR({MAX_KEY_LENGTH}) CHARACTER SET utf8mb4"
        return f"CAST({text} AS {text_type}) COLLATE {EXACT_COLLATION}"

    def full_width_integer(self, number: str) -> str:
        # The sum is sized for its larger term.
        return f"({number} + 0 * {2**62})"

    def trim_to_key_length(self, text: str, model: type[Model]) -> str:
        # It pads text to its column's full width, which sends a large walk to disk.
        longest = _LONGEST_KEY.get(key_kind(model))
        if longest is None:
            return text
        # One character more than a key can have, so that what was no key does not become one.
        return f"LEFT({text}, {longest + 1})"

    def _matches(self, text: str, pattern: str, add_parameter: AddParameter) -> str:
        # A bad cast is only a warning in a SELECT, but an error in an UPDATE or a DELETE.
        whole_text = rf"\A({pattern})\z"  # "$" would let a final newline through
        return f"{text} REGEXP {add_parameter(whole_text)}"

    def _hyphenate_uuid(self, key: str) -> str:
        return f"CONCAT_WS('-', {', '.join(self._uuid_parts(key))})"

    def _uuid_as_char32(self, text: str) -> str:
        # Binary text has no collation of its own, so it can be compared with any column.
        return f"CAST({super()._uuid_as_char32(text)} AS BINARY)"

    def skip_duplicates_clause(self, table: str) -> str:
        return f"ON DUPLICATE KEY UPDATE id = {table}.id"
