"""What the JSON and YAML parsers share: their mapping type, and their limit on nesting."""

from collections import Counter
from collections.abc import Mapping
from typing import Self

MAX_NESTING = 32


class NestedTooDeep(ValueError):
    def __init__(self) -> None:
        super().__init__(f"It nests more than {MAX_NESTING} levels deep.")


class ParsedMapping(dict[str, object]):
    """A mapping from a file. It remembers which keys were given twice, and its lines if known."""

    repeated_keys: tuple[str, ...] = ()
    line: int | None = None
    key_lines: Mapping[str, int] = {}

    @classmethod
    def from_pairs(cls, pairs: list[tuple[str, object]]) -> Self:
        mapping = cls(pairs)
        if len(mapping) < len(pairs):
            counts = Counter(key for key, _ in pairs)
            mapping.repeated_keys = tuple(key for key, count in counts.items() if count > 1)
        return mapping
