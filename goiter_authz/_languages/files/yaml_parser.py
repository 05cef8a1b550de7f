"""Builds plain data from PyYAML's events.

Its own loaders would read ``no`` as false and ``010`` as eight, let a repeated key win, and put no
bound on nesting or on aliases.
"""

import re
from decimal import Decimal
from typing import Any

import yaml

from goiter_authz._languages.files.problems import MAX_NESTING, Table, TooDeep

MAX_ALIASED_VALUES = 5_000_000

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.[0-9]+)?")


def parse(text: str) -> Any:
    try:
        documents = _Builder(text).documents()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        where = f" at line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        raise ValueError(f"It is not valid YAML{where}: {error.problem}.") from None
    except yaml.YAMLError as error:
        raise ValueError(f"It is not valid YAML: {' '.join(str(error).split())}") from None
    if len(documents) > 1:
        raise ValueError("It holds several YAML documents. Give each a file of its own.")
    return documents[0] if documents else None


def _scalar(event: Any) -> Any:
    text = event.value
    if event.style or event.tag:
        return text
    if number := _NUMBER.fullmatch(text):
        return Decimal(text) if number[2] else int(text)
    return _WORDS.get(text.lower(), text)


class _Builder:
    def __init__(self, text: str) -> None:
        self._events: Any = yaml.parse(text, Loader=_LOADER)
        self._anchors: dict[str, tuple[Any, int, int]] = {}  # a value, its size and its depth
        self._size = self._aliased = self._deepest = 0

    def documents(self) -> list[Any]:
        found = [self._node(e, 0) for e in self._events if isinstance(e, yaml.NodeEvent)]
        return [each for each in found if each is not None]

    def _node(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, depth)
        if event.tag not in (None, "!", "tag:yaml.org,2002:str"):
            raise ValueError(f"The tag {event.tag!r:.60} on line {_line(event)} is not supported.")
        if depth > MAX_NESTING:
            raise TooDeep
        size, deepest = self._size, self._deepest
        self._size, self._deepest = size + 1, depth
        if isinstance(event, yaml.ScalarEvent):
            value = _scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._node(each, depth + 1) for each in self._children()]
        else:
            value = self._table(event, depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._size - size, self._deepest - depth)
        self._deepest = max(deepest, self._deepest)
        return value

    def _children(self) -> Any:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _table(self, start: Any, depth: int) -> Table:
        pairs, merged = [], []
        for key in self._children():
            if not isinstance(key, yaml.ScalarEvent):
                raise ValueError(f"The key on line {_line(key)} is not text.")
            value = self._node(next(self._events), depth)
            if key.value == "<<" and not key.style:
                merged += value if isinstance(value, list) else [value]
            else:
                pairs.append((key.value, value))
        table = Table.of(pairs)
        table.line = _line(start)
        for other in merged:
            if not isinstance(other, Table):
                raise ValueError(f"'<<' in the mapping on line {table.line} merges no mapping.")
            table.update({key: value for key, value in other.items() if key not in table})
            table.repeated += other.repeated
        return table

    def _alias(self, event: Any, depth: int) -> Any:
        if event.anchor not in self._anchors:
            raise ValueError(f"The alias *{event.anchor} on line {_line(event)} has no anchor.")
        value, size, height = self._anchors[event.anchor]
        self._size += size
        self._aliased += size
        self._deepest = max(self._deepest, depth + height)
        if self._aliased > MAX_ALIASED_VALUES:
            raise ValueError(f"Its aliases expand to more than {MAX_ALIASED_VALUES:,} values.")
        if self._deepest > MAX_NESTING:
            raise TooDeep
        return value


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1
