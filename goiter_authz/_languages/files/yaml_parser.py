"""Builds plain data from PyYAML's events.

PyYAML's own loaders would read ``no`` as false and ``010`` as eight, let a repeated key win, and
put no bound on nesting or on aliases.
"""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import yaml

from goiter_authz._languages.files.parsed_data import MAX_NESTING, NestedTooDeep, ParsedMapping
from goiter_authz._languages.files.typing_slips import (
    describe_character,
    mark_if_mistyped,
    mistyped,
    yaml_slip,
)
from goiter_authz._languages.files.yaml_scalars import read_unquoted
from goiter_authz._languages.written_values import WrittenList, describe_comma

MAX_ALIASED_VALUES = 5_000_000

# The C parser is faster, but not every build of PyYAML has it.
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_SUPPORTED_TAGS = (None, "!", "tag:yaml.org,2002:str")
_MERGE_KEY = "<<"
_LINE_BREAK = re.compile("\r\n|[\r\n\x85\u2028\u2029]")
_DIGITS = re.compile(r"[+-]?[0-9][0-9.]*+")
_FOLDING_WIDTH = 80  # programs that write YAML fold text only beyond this column


def parse_yaml(text: str) -> object:
    """The data in the text, or None if there is none. Raises ValueError if it is invalid."""
    try:
        documents = _DataBuilder(text).build_documents()
    except yaml.MarkedYAMLError as error:
        raise ValueError(_describe_syntax_error(error, text)) from None
    except yaml.reader.ReaderError as error:
        character = chr(error.character)
        line = len(_LINE_BREAK.split(text.partition(character)[0]))
        raise ValueError(
            f"It is not valid YAML at line {line}: it holds {describe_character(character)}."
        ) from None
    if len(documents) > 1:
        raise ValueError("It holds several YAML documents. Give each a file of its own.")
    return documents[0] if documents else None


def _describe_syntax_error(error: yaml.MarkedYAMLError, text: str) -> str:
    mark = error.problem_mark
    if mark is None:
        return f"It is not valid YAML: {error.problem}."
    lines = _LINE_BREAK.split(text)
    # The parser often notices a slip only on the line after it.
    suspects = [mark.line, mark.line - 1]
    if error.context_mark is not None:
        suspects.append(error.context_mark.line)
    for index in suspects:
        slip = yaml_slip(lines[index]) if 0 <= index < len(lines) else None
        if slip:
            return f"It is not valid YAML at line {index + 1}: {slip}."

    reason = error.problem
    if error.context and error.context_mark is not None and error.context_mark.line != mark.line:
        reason = f"{reason}, {error.context} that starts on line {error.context_mark.line + 1}"
    return f"It is not valid YAML at line {mark.line + 1}, column {mark.column + 1}: {reason}."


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
        self._text = text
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
            value = self._build_scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._build_list(depth + 1)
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

    def _build_scalar(self, event: yaml.ScalarEvent) -> object:
        if event.style or event.tag:  # quoted, written as a block, or tagged as text
            return event.value
        value = read_unquoted(event.value)
        if isinstance(value, str) and self._swallows_a_list_item(event):
            return mistyped(value, "looks like a list with a space missing, or a line out of place")
        return value

    def _swallows_a_list_item(self, event: yaml.ScalarEvent) -> bool:
        """YAML takes ``-draft`` for text, and joins a ``- sent`` that is indented too far."""
        if not event.value.startswith("-") and " -" not in event.value:
            return False
        assert event.start_mark is not None and event.end_mark is not None
        first, *others = self._lines[event.start_mark.line : event.end_mark.line + 1]
        if re.match(r"\s*-[^\W\d]", first):
            return True
        return len(first) < _FOLDING_WIDTH and any(line.lstrip()[:1] == "-" for line in others)

    @cached_property
    def _lines(self) -> list[str]:
        return _LINE_BREAK.split(self._text)

    def _build_list(self, depth: int) -> WrittenList:
        values = WrittenList()
        joined_numbers = []
        previous = None
        for child in self._child_events():
            values.append(self._build_value(child, depth))
            joined = _joined_numbers(previous, child)
            if joined:
                joined_numbers.append(joined)
            previous = child
        values.joined_numbers = tuple(joined_numbers)
        return values

    def _build_mapping(self, start: yaml.Event, depth: int) -> ParsedMapping:
        pairs: list[tuple[str, object]] = []
        key_lines = {}
        to_merge: list[object] = []
        value_event = None
        for key in self._child_events():
            if not isinstance(key, yaml.ScalarEvent):
                raise ValueError(f"The key on line {_line(key)} is not text.")
            joined = _joined_numbers(value_event, key)
            value_event = next(self._events)
            value = self._build_value(value_event, depth)
            if joined and value is None:  # {amount: 1,000} has the keys "amount" and "000"
                raise ValueError(f"On line {_line(key)}, {describe_comma(joined)}.")
            key_lines[key.value] = _line(key)
            is_merge = key.value == _MERGE_KEY and not key.style
            if not is_merge:
                pairs.append((key.value if key.style else mark_if_mistyped(key.value), value))
            elif isinstance(value, list):
                to_merge.extend(value)
            else:
                to_merge.append(value)

        mapping = ParsedMapping.from_pairs(pairs)
        mapping.line = _line(start)
        mapping.key_lines = key_lines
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


def _joined_numbers(first: yaml.Event | None, second: yaml.Event) -> str | None:
    """Two unquoted numbers as they were written, if there is only a comma between them."""
    if not isinstance(first, yaml.ScalarEvent) or not isinstance(second, yaml.ScalarEvent):
        return None
    for event in (first, second):
        if event.style or not _DIGITS.fullmatch(event.value):
            return None
    assert first.end_mark is not None and second.start_mark is not None
    if second.start_mark.index != first.end_mark.index + 1:
        return None
    return f"{first.value},{second.value}"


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
