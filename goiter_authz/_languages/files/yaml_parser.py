"""Builds plain data from PyYAML's events.

PyYAML's own loaders would read ``no`` as false and ``010`` as eight, let a repeated key win, and
put no bound on nesting or on aliases.
"""

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import yaml

from goiter_authz._languages.files.parsed_data import MAX_NESTING, NestedTooDeep, ParsedMapping

MAX_ALIASED_VALUES = 5_000_000

# The C parser is faster, but not every build of PyYAML has it.
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_SUPPORTED_TAGS = (None, "!", "tag:yaml.org,2002:str")
_KEYWORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,99})(?P<fraction>\.[0-9]+)?")
_MERGE_KEY = "<<"


def parse_yaml(text: str) -> object:
    """The data in the text, or None if there is none. Raises ValueError if it is invalid."""
    try:
        documents = _DataBuilder(text).build_documents()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        position = f" at line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        raise ValueError(f"It is not valid YAML{position}: {error.problem}.") from None
    except yaml.YAMLError as error:
        on_one_line = " ".join(str(error).split())
        raise ValueError(f"It is not valid YAML: {on_one_line}") from None
    if len(documents) > 1:
        raise ValueError("It holds several YAML documents. Give each a file of its own.")
    return documents[0] if documents else None


class _Anchor(NamedTuple):
    """An anchored value, and what each alias of it adds to the size and depth of the data."""

    value: object
    value_count: int
    height: int


class _DataBuilder:
    """Consumes the events of one text.

    Aliases share their value and copy nothing. Whoever walks the data later does see every
    repetition, so size and depth are measured as though aliases were expanded.
    """

    def __init__(self, text: str) -> None:
        self._events: Iterator[yaml.Event] = yaml.parse(text, Loader=_LOADER)
        self._anchors: dict[str, _Anchor] = {}
        self._value_count = 0
        self._aliased_value_count = 0
        # The greatest depth reached inside the value that is being built.
        self._max_depth = 0

    def build_documents(self) -> list[object]:
        """The documents that are not empty."""
        documents: list[object] = []
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                document = self._build_value(event, depth=0)
                if document is not None:
                    documents.append(document)
        return documents

    def _build_value(self, event: yaml.Event, depth: int) -> object:
        if isinstance(event, yaml.AliasEvent):
            return self._follow_alias(event, depth)
        assert isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent)
        if event.tag not in _SUPPORTED_TAGS:
            raise ValueError(f"The tag {event.tag!r:.60} on line {_line(event)} is not supported.")
        if depth > MAX_NESTING:
            raise NestedTooDeep

        count_before = self._value_count
        max_depth_before = self._max_depth
        self._value_count += 1
        self._max_depth = depth

        if isinstance(event, yaml.ScalarEvent):
            value = _scalar_value(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._build_value(child, depth + 1) for child in self._child_events()]
        else:
            value = self._build_mapping(event, depth + 1)

        if event.anchor:
            self._anchors[event.anchor] = _Anchor(
                value, value_count=self._value_count - count_before, height=self._max_depth - depth
            )
        self._max_depth = max(max_depth_before, self._max_depth)
        return value

    def _child_events(self) -> Iterator[yaml.Event]:
        """The first event of each child of the open collection. The caller consumes the rest."""
        for event in self._events:
            if isinstance(event, yaml.CollectionEndEvent):
                return
            yield event

    def _build_mapping(self, start: yaml.Event, depth: int) -> ParsedMapping:
        pairs: list[tuple[str, object]] = []
        to_merge: list[object] = []
        for key in self._child_events():
            if not isinstance(key, yaml.ScalarEvent):
                raise ValueError(f"The key on line {_line(key)} is not text.")
            value = self._build_value(next(self._events), depth)
            is_merge = key.value == _MERGE_KEY and not key.style
            if not is_merge:
                pairs.append((key.value, value))
            elif isinstance(value, list):
                to_merge.extend(value)
            else:
                to_merge.append(value)

        mapping = ParsedMapping.from_pairs(pairs)
        mapping.line = _line(start)
        for other in to_merge:
            _merge_into(mapping, other)
        return mapping

    def _follow_alias(self, event: yaml.AliasEvent, depth: int) -> object:
        if event.anchor not in self._anchors:
            raise ValueError(f"The alias *{event.anchor} on line {_line(event)} has no anchor.")
        anchor = self._anchors[event.anchor]
        self._value_count += anchor.value_count
        self._aliased_value_count += anchor.value_count
        self._max_depth = max(self._max_depth, depth + anchor.height)
        if self._aliased_value_count > MAX_ALIASED_VALUES:
            raise ValueError(f"Its aliases expand to more than {MAX_ALIASED_VALUES:,} values.")
        if self._max_depth > MAX_NESTING:
            raise NestedTooDeep
        return anchor.value


def _scalar_value(event: yaml.ScalarEvent) -> object:
    text = event.value
    if event.style or event.tag:  # quoted, written as a block, or tagged as text
        return text
    number = _NUMBER.fullmatch(text)
    if number is None:
        return _KEYWORDS.get(text.lower(), text)
    if number["fraction"]:
        return Decimal(text)
    return int(text)


def _merge_into(mapping: ParsedMapping, other: object) -> None:
    """Apply ``<<: other``. The keys that the mapping has already win."""
    if not isinstance(other, ParsedMapping):
        raise ValueError(f"'<<' in the mapping on line {mapping.line} merges no mapping.")
    for key, value in other.items():
        mapping.setdefault(key, value)
    mapping.repeated_keys += other.repeated_keys


def _line(event: yaml.Event) -> int:
    assert event.start_mark is not None  # only events that are made by hand have none
    return int(event.start_mark.line) + 1
