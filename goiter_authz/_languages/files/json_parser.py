"""Parses JSON that may have comments and trailing commas."""

import json
import re

from goiter_authz._languages.files.json_layout import STRING, MappingBuilder
from goiter_authz._languages.files.parsed_data import MAX_NESTING, NestedTooDeep
from goiter_authz._languages.files.typing_slips import json_slip
from goiter_authz._languages.written_values import WrittenNumber, nests_deeper_than

# In the patterns below, text that a group captures is kept, and any other match is blanked out.
# The quantifiers are possessive, so that no input makes them backtrack.
_COMMENTS = re.compile(
    rf"({STRING})"  # kept: // or /* inside a string starts no comment
    r"|//[^\r\n]*+"
    r"|/\*.*?\*/"
    r"|(/\*.*)",  # kept: a comment that never ends is an error
    re.DOTALL,
)
_TRAILING_COMMAS = re.compile(
    rf"({STRING}|[\[{{,]\s*+,)"  # kept: strings, and a comma that follows no value
    r"|,(?=\s*+[\]}])",
    re.DOTALL,
)
_CONSTANTS = re.compile(rf"{STRING}|(?P<constant>NaN|-?Infinity)")


def parse_json(text: str) -> object:
    """The data in the text, or None if there is none. Raises ValueError if it is invalid."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = _COMMENTS.sub(_blank_out, text)
    text = _TRAILING_COMMAS.sub(_blank_out, text)
    if not text.strip():
        return None
    try:
        data: object = json.loads(
            text,
            object_pairs_hook=MappingBuilder(text),
            parse_float=WrittenNumber,
            parse_int=_parse_integer,
            parse_constant=lambda name: _refuse_constant(name, text),
        )
    except json.JSONDecodeError as error:
        position = f"line {error.lineno}, column {error.colno}"
        line = text.split("\n")[error.lineno - 1]
        reason = json_slip(line, error.colno - 1) or error.msg.removesuffix(" at")
        raise ValueError(f"It is not valid JSON at {position}: {reason}.") from None
    except ArithmeticError:
        raise ValueError("It holds a number that is out of range.") from None
    except RecursionError:
        raise NestedTooDeep from None
    if nests_deeper_than(MAX_NESTING, data):
        raise NestedTooDeep
    return data


def _blank_out(match: re.Match[str]) -> str:
    """Replace a match with spaces, so that errors keep their line and column."""
    is_kept = match.lastindex is not None
    if is_kept:
        return match[0]
    return re.sub(r"[^\n]", " ", match[0])


def _parse_integer(spelling: str) -> int | WrittenNumber:
    if spelling == "-0":  # an int would forget the sign
        return WrittenNumber(spelling)
    try:
        return int(spelling)
    except ValueError:  # it has thousands of digits
        raise OverflowError from None


def _refuse_constant(name: str, text: str) -> None:
    """Python would otherwise accept NaN and Infinity."""
    first = next(match for match in _CONSTANTS.finditer(text) if match["constant"])
    raise json.JSONDecodeError(f"{name} is not a number that JSON has", text, first.start())
