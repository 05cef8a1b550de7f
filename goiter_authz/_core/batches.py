"""TODO."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

# Rows in one statement: well under every database's limit on parameters and packet size.
BATCH_SIZE = 5000


_T = TypeVar("_T")


def batches(items: Sequence[_T]) -> Iterator[Sequence[_T]]:
    return (items[at : at + BATCH_SIZE] for at in range(0, len(items), BATCH_SIZE))
