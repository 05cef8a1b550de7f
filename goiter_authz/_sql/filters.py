"""TODO."""

from collections.abc import Sequence
from typing import NamedTuple

from django.db.models import BooleanField, ExpressionWrapper, Q

from goiter_authz._sql.builder import KeySet

NO_ROWS = Q(pk__in=[])


ALL_ROWS = ~NO_ROWS


class RowFilter(NamedTuple):
    """The rows that are in a key set and pass a test. Either may be left out."""

    keys: KeySet | None = None
    test: Q | None = None


def any_of(tests: Sequence[Q]) -> Q:
    while len(tests) > 100:  # SQLite takes expressions at most 1,000 deep
        groups = (any_of(tests[at : at + 100]) for at in range(0, len(tests), 100))
        tests = [Q(ExpressionWrapper(group, output_field=BooleanField())) for group in groups]
    return Q(*tests, _connector=Q.OR) if tests else NO_ROWS
