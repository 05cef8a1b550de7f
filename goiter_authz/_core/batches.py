"""Splits long lists, so that no SQL statement grows too large."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

# Rows in one statement: well under every database's limit on parameters and packet size.
BATCH_SIZE = 5000

_Item = TypeVar("_Item")


def batches(items: Sequence[_Item]) -> Iterator[Sequence[_Item]]:
    """Yield the items in order, in slices of at most ``BATCH_SIZE``."""
    for start in range(0, len(items), BATCH_SIZE):
        yield items[start : start + BATCH_SIZE]
