"""The small pieces that a list's filter is put together from."""

from collections.abc import Sequence
from typing import NamedTuple

from django.db.models import BooleanField, ExpressionWrapper, Q

from goiter_authz._sql.builder import KeySet

NO_ROWS = Q(pk__in=[])
# Not an empty Q(), which Django drops from an OR instead of matching every row.
ALL_ROWS = ~NO_ROWS

# SQLite takes expressions at most 1,000 deep, and each term of an OR is one level deeper.
_MAX_TERMS_IN_OR = 100


class RowFilter(NamedTuple):
    """The rows that are in a key set and pass a test. With neither, it is every row."""

    keys: KeySet | None = None
    test: Q | None = None


def any_of(tests: Sequence[Q]) -> Q:
    """A filter for the rows that pass at least one of the tests, however many there are."""
    if not tests:
        return NO_ROWS
    if len(tests) <= _MAX_TERMS_IN_OR:
        return Q(*tests, _connector=Q.OR)

    bracketed = []
    for start in range(0, len(tests), _MAX_TERMS_IN_OR):
        batch = any_of(tests[start : start + _MAX_TERMS_IN_OR])
        # The wrapper keeps Django from flattening the batches back into one long OR.
        bracketed.append(Q(ExpressionWrapper(batch, output_field=BooleanField())))
    return any_of(bracketed)


def all_of(tests: Sequence[Q]) -> Q:
    """A filter for the rows that pass all of the tests, however many. There is at least one."""
    if len(tests) <= _MAX_TERMS_IN_OR:
        return Q(*tests)
    return ~any_of([~test for test in tests])
