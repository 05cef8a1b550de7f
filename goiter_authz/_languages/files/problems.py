"""Collects what is wrong with some files, so that it can all be reported at once.

Throughout this package, ``where`` is the text that tells a person where to look, such as
``"policy.yaml: rule 3 (line 12)"``.
"""

from collections.abc import Callable, Collection, Mapping
from typing import ParamSpec, TypeVar

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.files.parsed_data import ParsedMapping
from goiter_authz._languages.files.typing_slips import describe_character, first_invisible
from goiter_authz._languages.written_values import brief, typing_slip

MAX_PROBLEMS_SHOWN = 200

_P = ParamSpec("_P")
_T = TypeVar("_T")


class Problems:
    """The problems seen so far, each as one line of text."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, where: str, message: object) -> None:
        for line in str(message).split("\n"):
            self.messages.append(f"{where}: {line}")

    def attempt(
        self, where: str, work: Callable[_P, _T], *args: _P.args, **kwargs: _P.kwargs
    ) -> _T | None:
        """Call ``work``. If it raises PolicyError, record that and return None."""
        try:
            return work(*args, **kwargs)
        except PolicyError as error:
            self.add(where, error)
            return None

    def table(self, where: str, item: object, keys: Collection[str]) -> Mapping[str, object] | None:
        """Return the item if it is a mapping, and record its unknown and repeated keys."""
        if not isinstance(item, Mapping):
            example = next(iter(keys))
            self.add(
                where,
                f"Expected a mapping with keys such as {example!r}, not {brief(item)}."
                + _invisible_hint(item),
            )
            return None
        self.check_repeated_keys(where, item)
        for key in item:
            if key not in keys:
                self._add_unknown_key(where, item, key, keys)
        return item

    def _add_unknown_key(
        self, where: str, item: Mapping[str, object], key: str, keys: Collection[str]
    ) -> None:
        hint = _invisible_hint(key)
        if not hint and typing_slip(key):
            hint = " Use straight quotes, or none."
        if not hint and len(self.messages) < MAX_PROBLEMS_SHOWN:  # finding a close match is slow
            hint = did_you_mean(key, keys)
        if not hint:
            hint = f" The keys are {', '.join(keys)}."
        if item[key] is None:
            hint += " Inside { }, a comma ends a value: write a list in [ ], and text in quotes."
        self.add(where, f"The key {key!r:.60}{_on_line(where, item, key)} is unknown.{hint}")

    def check_repeated_keys(self, where: str, item: object) -> None:
        if isinstance(item, ParsedMapping):
            for key in item.repeated_keys:
                self.add(where, f"The key {key!r:.60} is given twice{_on_line(where, item, key)}.")

    def check_repeated_keys_at_any_depth(self, where: str, item: object) -> None:
        if isinstance(item, Mapping):
            self.check_repeated_keys(where, item)
            for value in item.values():
                self.check_repeated_keys_at_any_depth(where, value)
        elif isinstance(item, list):
            for value in item:
                self.check_repeated_keys_at_any_depth(where, value)

    def raise_if_any(self) -> None:
        """Raise one PolicyError that lists the problems, if there are any."""
        if not self.messages:
            return
        distinct = list(dict.fromkeys(self.messages))
        lines = distinct[:MAX_PROBLEMS_SHOWN]
        if len(distinct) > MAX_PROBLEMS_SHOWN:
            lines.append(f"... and {len(distinct) - MAX_PROBLEMS_SHOWN:,} more.")
        raise PolicyError("\n".join(lines))


def as_list(value: list[_T] | tuple[_T, ...] | _T) -> list[_T]:
    """Wherever a list is expected, a single value may stand for a list of one."""
    if isinstance(value, list | tuple):
        return list(value)
    return [value]


def _invisible_hint(text: object) -> str:
    invisible = first_invisible(text) if isinstance(text, str) else None
    if invisible is None:
        return ""
    return f" It holds the invisible character {describe_character(invisible)}."


def _on_line(where: str, item: object, key: str) -> str:
    """Where a key is, unless that is unknown or ``where`` says so already."""
    line = item.key_lines.get(key) if isinstance(item, ParsedMapping) else None
    if line is None or f"(line {line})" in where:
        return ""
    return f" on line {line}"


def describe_key_position(source: str, label: str, mapping: object, key: str) -> str:
    """The ``where`` of a key's value, with the key's line if the parser knows it."""
    if isinstance(mapping, ParsedMapping) and key in mapping.key_lines:
        return f"{source}: {label} (line {mapping.key_lines[key]})"
    return f"{source}: {label}"


def describe_position(source: str, label: str, item: object) -> str:
    """The ``where`` of an item, with its line if the parser knows it."""
    if isinstance(item, ParsedMapping) and item.line:
        return f"{source}: {label} (line {item.line})"
    return f"{source}: {label}"
