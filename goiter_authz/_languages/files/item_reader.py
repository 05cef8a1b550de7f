"""Reads the keys of one rule, role or group, and carries on past a bad value."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from goiter_authz._languages.files.problems import Problems, as_list
from goiter_authz._languages.files.word_syntax import parse_verbatim_flag

_T = TypeVar("_T")


class ItemReader:
    """One mapping in a file. What is wrong with it goes to ``problems``, and is not raised."""

    def __init__(self, problems: Problems, where: str, item: Mapping[str, object]) -> None:
        self.problems = problems
        self.where = where
        self.item = item
        # A dump sets this on what must be stored exactly as it is, though it is no longer valid.
        self.verbatim = bool(self.parse_one("verbatim", parse_verbatim_flag))

    def has_value(self, key: str) -> bool:
        """False if the key is missing, null or an empty list."""
        return self.item.get(key) not in (None, [], ())

    def parse_one(self, key: str, parse: Callable[[object], _T]) -> _T | None:
        """The parsed value of a key, or None if it is missing, null or invalid."""
        value = self.item.get(key)
        if value is None:
            return None
        where = f"{self.where}, {key}"
        self.problems.check_repeated_keys_at_any_depth(where, value)
        return self.problems.attempt(where, parse, value)

    def parse_many(
        self,
        key: str,
        parse: Callable[[object], _T],
        split: Callable[[object], list[object]] = as_list,
    ) -> list[_T]:
        """The valid values of a key that takes one value or a list of them."""
        if self.item.get(key) is None:
            return []
        values = split(self.item[key])
        where = f"{self.where}, {key}"
        self.problems.check_repeated_keys_at_any_depth(where, values)
        results = []
        for value in values:
            result = self.problems.attempt(where, parse, value)
            if result is not None:
                results.append(result)
        return results

    def report(self, message: str) -> None:
        self.problems.add(self.where, message)

    def report_key(self, key: str, message: str) -> None:
        self.problems.add(f"{self.where}, {key}", message)

    def report_blank(self, key: str) -> None:
        self.report_key(key, "It is blank. Give it a value, or remove it.")
