"""Parses JSON that may have comments and trailing commas."""

import json
import re
from decimal import Decimal
from typing import NoReturn

from goiter_authz._languages.files.parsed_data import MAX_NESTING, NestedTooDeep, ParsedMapping

# In the patterns below, text that a group captures is kept, and any other match is blanked out.
# The quantifiers are possessive, so that no input makes them backtrack.
_STRING = r'"(?:[^"\\\n]++|\\.)*+"?'
_COMMENTS = re.compile(
    rf"({_STRING})"  # kept: // or /* inside a string starts no comment
    r"|//[^\r\n]*+"
    r"|/\*.*?\*/"
    r"|(/\*.*)",  # kept: a comment that never ends is an error
    re.DOTALL,
)
_TRAILING_COMMAS = re.compile(
    rf"({_STRING}|[\[{{,]\s*+,)"  # kept: strings, and a comma that follows no value
    r"|,(?=\s*+[\]}])",
    re.DOTALL,
)


def parse_json(text: str) -> object:
    """The data in the text, or None if there is none. Raises ValueError if it is invalid."""
    text = _COMMENTS.sub(_blank_out, text)
    text = _TRAILING_COMMAS.sub(_blank_out, text)
    if not text.strip():
        return None
    try:
        data: object = json.loads(
            text,
            object_pairs_hook=ParsedMapping.from_pairs,
            parse_float=Decimal,
            parse_constant=_refuse_constant,
        )
    except json.JSONDecodeError as error:
        position = f"line {error.lineno}, column {error.colno}"
        reason = error.msg.removesuffix(" at")
        raise ValueError(f"It is not valid JSON at {position}: {reason}.") from None
    except ArithmeticError:
        raise ValueError("It holds a number that is out of range.") from None
    except RecursionError:
        raise NestedTooDeep from None
    _check_nesting(data)
    return data


def _blank_out(match: re.Match[str]) -> str:
    """Replace a match with spaces, so that errors keep their line and column."""
    is_kept = match.lastindex is not None
    if is_kept:
        return match[0]
    return re.sub(r"[^\n]", " ", match[0])


def _refuse_constant(name: str) -> NoReturn:
    """Python would otherwise accept NaN and Infinity."""
    raise ValueError(f"{name} is not a number that JSON has.")


def _check_nesting(data: object) -> None:
    level = [data]
    for _ in range(MAX_NESTING + 1):
        next_level: list[object] = []
        for value in level:
            if isinstance(value, dict):
                next_level.extend(value.values())
            elif isinstance(value, list):
                next_level.extend(value)
        level = next_level
    if level:
        raise NestedTooDeep
