"""What both formats are read into, and how the faults in it are gathered."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, Self, TypeVar

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.wording import did_you_mean

MAX_NESTING = 32
_MAX_SHOWN = 200

_T = TypeVar("_T")


class TooDeep(ValueError):
    def __init__(self) -> None:
        super().__init__(f"It nests more than {MAX_NESTING} levels deep.")


class Table(dict[str, Any]):
    """A mapping that remembers which keys it was given twice."""

    repeated: tuple[str, ...] = ()
    line: int | None = None

    @classmethod
    def of(cls, pairs: list[tuple[str, Any]]) -> Self:
        table = cls(pairs)
        if len(table) < len(pairs):
            table.repeated = tuple(k for k, n in Counter(key for key, _ in pairs).items() if n > 1)
        return table


def as_list(value: Any) -> list[Any]:
    """One thing may stand for a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]


def place(source: str, what: str, item: object) -> str:
    line = getattr(item, "line", None)
    return f"{source}: {what}" + (f" (line {line})" if line else "")


class Problems:
    """Gathers faults, so that all are reported together."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, where: str, message: object) -> None:
        self.found += [f"{where}: {line}" for line in str(message).split("\n")]

    def attempt(self, where: str, work: Callable[..., _T], *arguments: Any) -> _T | None:
        try:
            return work(*arguments)
        except PolicyError as error:
            self.add(where, error)
            return None

    def table(self, where: str, item: object, keys: Collection[str]) -> Mapping[str, Any] | None:
        """The item, if it is a mapping. Unknown and repeated keys are noted."""
        if not isinstance(item, Mapping):
            self.add(
                where,
                f"Expected a mapping with keys such as {next(iter(keys))!r}, not {item!r:.60}.",
            )
            return None
        self.repeats(where, item)
        for key in item:
            if key not in keys:
                hint = did_you_mean(key, keys) if len(self.found) < _MAX_SHOWN else ""
                self.add(
                    where,
                    f"The key {key!r:.60} is unknown.{hint or f' The keys are {_joined(keys)}.'}",
                )
        return item

    def repeats(self, where: str, item: object) -> None:
        for key in getattr(item, "repeated", ()):
            self.add(where, f"The key {key!r:.60} is given twice.")

    def repeats_within(self, where: str, item: object) -> None:
        for each in _tables_in(item):
            self.repeats(where, each)

    def raise_any(self) -> None:
        found = list(dict.fromkeys(self.found))
        more = [f"... and {len(found) - _MAX_SHOWN:,} more."] * (len(found) > _MAX_SHOWN)
        if found:
            raise PolicyError("\n".join(found[:_MAX_SHOWN] + more))


def _joined(keys: Iterable[str]) -> str:
    return ", ".join(keys)


def _tables_in(item: object) -> Iterator[Mapping[str, Any]]:
    if isinstance(item, Mapping):
        yield item
        item = list(item.values())
    for each in item if isinstance(item, list) else ():
        yield from _tables_in(each)


def named_items(
    problems: Problems, source: str, kind: str, section: object
) -> Iterator[tuple[str, Any]]:
    """The roles or groups of a section: a mapping by name, or a list of mappings with a name."""
    if isinstance(section, Mapping):
        problems.repeats(f"{source}: {kind}s", section)
        for name, item in section.items():
            body = (
                {"actions" if kind == "role" else "members": item}
                if isinstance(item, list)
                else item
            )
            where = place(source, f"{kind} {name!r:.60}", item)
            problems.repeats(where, body)
            if isinstance(body, Mapping) and "name" in body:
                problems.add(where, "Its key is its name already.")
            yield (
                where,
                {"name": name, **(body or {})} if isinstance(body, Mapping | None) else body,
            )
    elif isinstance(section, list | tuple):
        for number, item in enumerate(section, 1):
            yield place(source, f"{kind} {number}", item), item
    elif section is not None:
        problems.add(f"{source}: {kind}s", f"Expected a mapping by name, not {section!r:.60}.")
