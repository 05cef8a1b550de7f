"""Finds out how JSON was laid out, which Python's parser does not tell."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from goiter_authz._languages.files.parsed_data import ParsedMapping
from goiter_authz._languages.written_values import WrittenList

STRING = r'"(?:[^"\\\n]++|\\.)*+"?'

_TOKEN = re.compile(
    rf"{STRING}(?P<colon>\s*+:\s*+(?P<numbers>\[[-+.,0-9eE\s]++\])?)?|(?P<open>\{{)|(?P<close>\}})"
)
_NUMBER = re.compile(r"[-+.0-9eE]++")


@dataclass
class _Layout:
    """Of one JSON object."""

    line: int
    key_lines: list[int] = field(default_factory=list)
    joined_numbers: dict[int, tuple[str, ...]] = field(default_factory=dict)  # by the key's index


class MappingBuilder:
    """An ``object_pairs_hook`` for one text.

    The parser calls it as each object ends, so a scan that stops at each ``}`` keeps in step.
    """

    def __init__(self, text: str) -> None:
        self._layouts = _scan(text)
        self._has_several_lines = "\n" in text.strip()

    def __call__(self, pairs: list[tuple[str, object]]) -> ParsedMapping:
        layout = next(self._layouts)
        for index, joined_numbers in layout.joined_numbers.items():
            key, value = pairs[index]
            assert isinstance(value, list)
            numbers = WrittenList(value)
            numbers.joined_numbers = joined_numbers
            pairs[index] = (key, numbers)

        mapping = ParsedMapping.from_pairs(pairs)
        if self._has_several_lines:
            mapping.line = layout.line
            keys = [key for key, _ in pairs]
            mapping.key_lines = dict(zip(keys, layout.key_lines, strict=True))
        return mapping


def _scan(text: str) -> Iterator[_Layout]:
    """Each object, as it ends. This never runs ahead of the parser, so the text is valid so far."""
    open_objects: list[_Layout] = []
    line = 1
    position = 0
    for token in _TOKEN.finditer(text):
        line += text.count("\n", position, token.start())
        position = token.start()
        if token["open"]:
            open_objects.append(_Layout(line))
        elif token["close"]:
            yield open_objects.pop()
        elif token["colon"]:
            layout = open_objects[-1]
            if token["numbers"]:
                layout.joined_numbers[len(layout.key_lines)] = _joined_numbers(token["numbers"])
            layout.key_lines.append(line)


def _joined_numbers(list_text: str) -> tuple[str, ...]:
    joined = []
    for first, second in pairwise(_NUMBER.finditer(list_text)):
        if second.start() == first.end() + 1:
            joined.append(f"{first[0]},{second[0]}")
    return tuple(joined)
