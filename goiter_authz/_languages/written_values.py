"""Values that remember how a file wrote them.

What a value means can depend on where it ends up: ``1.0`` is a number beside an amount, and text
beside a version. The file parsers cannot know, so they keep the spelling for whoever does.

This module works without Django's settings.
"""

import re
import reprlib
from collections.abc import Mapping
from decimal import Decimal
from typing import Self

from goiter_authz._core.exceptions import PolicyError

_THOUSANDS_WITH_POINT = re.compile(r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}")
_THOUSANDS_WITH_COMMA = re.compile(r"-?[1-9][0-9]{0,2},0[0-9]{2}(\.[0-9]+)?")


class WrittenNumber(Decimal):
    """A number with a fraction or an exponent."""

    spelling: str

    def __new__(cls, spelling: str) -> Self:
        number = super().__new__(cls, spelling)
        number.spelling = spelling
        return number

    def __repr__(self) -> str:
        return self.spelling


class WrittenList(list[object]):
    """A list in which some numbers have only a comma between them, as in ``[1,500]``."""

    joined_numbers: tuple[str, ...] = ()  # such as "1,500"


class MistypedText(str):
    """Unquoted YAML text that shows signs of a slip. It is fine as prose, but not as a name."""

    cause: str  # completes the sentence "<the text> ..."


def as_written(value: object) -> object:
    """A number as the text that the file has. Any other value is unchanged."""
    if isinstance(value, WrittenNumber):
        return value.spelling
    if type(value) is int:  # not isinstance(), which would accept True and False
        return str(value)
    return value


def typing_slip(value: object) -> str | None:
    """Why a value cannot be taken as exact text, if it cannot."""
    if not isinstance(value, MistypedText):
        return None
    return f"{value!r:.80} {value.cause}. If it is meant exactly so, put it in straight quotes"


def refuse_typing_slip(value: object) -> None:
    slip = typing_slip(value)
    if slip:
        raise PolicyError(f"{slip}.")


def point_slip(value: object) -> str | None:
    """Why a value may not be what it seems, where a number cannot have three decimal places."""
    if not isinstance(value, WrittenNumber) or not _THOUSANDS_WITH_POINT.fullmatch(value.spelling):
        return None
    thousands = value.spelling.replace(".", "")
    return f"the point in {value!r} may separate thousands. Write {thousands} or {float(value):g}"


def comma_slip(values: object, *, expects_one: bool) -> str | None:
    """Why a list of numbers may have been meant as one number, if it may.

    ``[100,200]`` is a fair way to write two numbers, unless the caller ``expects_one``. But nobody
    means two numbers by ``[1,000]``.
    """
    if not isinstance(values, WrittenList):
        return None
    for joined in values.joined_numbers:
        if expects_one or _THOUSANDS_WITH_COMMA.fullmatch(joined):
            return describe_comma(joined)
    return None


def describe_comma(joined: str) -> str:
    return (
        f"the comma in {joined:.40} splits it in two. Write a number with no thousands separator, "
        "and with a point before its decimals. For two values, put a space after the comma"
    )


def nests_deeper_than(limit: int, data: object) -> bool:
    """It uses no recursion, so it is safe on data of any depth, and on data that holds itself."""
    level = [data]
    for _ in range(limit + 1):
        children: dict[int, object] = {}  # by identity, so that a shared value is visited once
        for value in level:
            if isinstance(value, Mapping):
                children.update((id(child), child) for child in value.values())
            elif isinstance(value, list | tuple | set | frozenset):
                children.update((id(child), child) for child in value)
        level = list(children.values())
    return bool(level)


def brief(value: object) -> str:
    """A short ``repr()`` for an error message, of a value that may be absurdly deep or large."""
    try:
        return f"{value!r:.80}"
    except RecursionError:
        return f"{reprlib.repr(value):.80}"
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return "a huge number"
