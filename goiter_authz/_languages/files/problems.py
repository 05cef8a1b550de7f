"""Collects what is wrong with some files, so that it can all be reported at once.

Throughout this package, ``where`` is the text that tells a person where to look, such as
``"policy.yaml: rule 3 (line 12)"``.
"""

from collections.abc import Callable, Collection, Mapping
from typing import ParamSpec, TypeVar

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.files.parsed_data import ParsedMapping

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
            self.add(where, f"Expected a mapping with keys such as {example!r}, not {item!r:.60}.")
            return None
        self.check_repeated_keys(where, item)
        for key in item:
            if key not in keys:
                self._add_unknown_key(where, key, keys)
        return item

    def _add_unknown_key(self, where: str, key: object, keys: Collection[str]) -> None:
        hint = ""
        if len(self.messages) < MAX_PROBLEMS_SHOWN:  # looking for a close match is slow
            hint = did_you_mean(key, keys)
        if not hint:
            hint = f" The keys are {', '.join(keys)}."
        self.add(where, f"The key {key!r:.60} is unknown.{hint}")

    def check_repeated_keys(self, where: str, item: object) -> None:
        if isinstance(item, ParsedMapping):
            for key in item.repeated_keys:
                self.add(where, f"The key {key!r:.60} is given twice.")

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


def describe_position(source: str, label: str, item: object) -> str:
    """The ``where`` of an item, with its line if the parser knows it."""
    if isinstance(item, ParsedMapping) and item.line:
        return f"{source}: {label} (line {item.line})"
    return f"{source}: {label}"
