"""Recognizes the slips that people and word processors make, so that an error can name them."""

import re
import unicodedata

from goiter_authz._languages.written_values import MistypedText, describe_comma

_OPENING_QUOTES = "\u201c\u2018\u201e\u201a\u00ab"
CURLY_QUOTES = _OPENING_QUOTES + "\u201d\u2019\u00bb"

# These show as nothing, and no language needs them in a name, as some need the zero-width joiners.
_ZERO_WIDTH = "\u00ad\u200b\u2060\ufeff"
# Python calls these printable: fillers, variation selectors and the blank braille pattern.
_PRINTABLE_BLANKS = re.compile("[\u034f\u115f\u1160\u2800\u3164\ufe00-\ufe0f\uffa0]")

_CODE_FENCE = "```"
_CODE_FENCE_SLIP = "it is a Markdown code fence. Remove the lines that start with ```"

_QUOTED_TEXT = re.compile(r'"(?:[^"\\]++|\\.)*+"')
_LONE_STAR = re.compile(r"(^|[\s\[,])\*($|[\s,\]}])")
_RESERVED_START = re.compile(r"(:\s|-\s|[\[,])\s*+(?P<character>[@%`])")
_COMMA_IN_NUMBER = re.compile(r"(?<![0-9])[0-9]++,[0-9]++")


def describe_character(character: str) -> str:
    """For example, ``U+00A0 (no-break space)``."""
    name = unicodedata.name(character, "control character").lower()
    return f"U+{ord(character):04X} ({name})"


def first_invisible(text: str) -> str | None:
    """The first character that a reader cannot see, or cannot tell from an ordinary space."""
    if text.isascii() and text.isprintable():
        return None
    for character in text:
        if not character.isprintable() or _PRINTABLE_BLANKS.match(character):
            return character
    return None


def mark_if_mistyped(text: str) -> str:
    """Unquoted YAML text, as a ``MistypedText`` if it holds more than it seems to."""
    if text.isascii():
        return text
    if _starts_a_quotation(text):
        return mistyped(text, "has curly quotes, which YAML takes as part of the text")
    zero_width = [character for character in text if character in _ZERO_WIDTH]
    for character in (text[0], text[-1], *zero_width):
        if not character.isprintable():
            return mistyped(text, f"holds the invisible character {describe_character(character)}")
    return text


def _starts_a_quotation(text: str) -> bool:
    if text[0] not in CURLY_QUOTES:
        return False
    if text[-1] in CURLY_QUOTES:
        return True
    # In a list, a comma between the quotes cuts the text short.
    is_closed = any(character in CURLY_QUOTES for character in text[1:])
    return text[0] in _OPENING_QUOTES and not is_closed


def mistyped(text: str, cause: str) -> MistypedText:
    marked = MistypedText(text)
    marked.cause = cause
    return marked


def yaml_slip(line: str) -> str | None:
    """What is likely to be wrong with a line that is not valid YAML."""
    if line.startswith(_CODE_FENCE):
        return _CODE_FENCE_SLIP
    syntax = _QUOTED_TEXT.sub('""', line).partition(" #")[0]
    if "\t" in syntax[: len(syntax) - len(syntax.lstrip("- \t"))]:
        return "it is indented with a tab. Indent with spaces"
    if _LONE_STAR.search(syntax):
        return 'a * needs quotes. Write "*"'
    reserved = _RESERVED_START.search(syntax)
    if reserved:
        return f"text that starts with {reserved['character']} needs quotes"
    return _character_slip(syntax)


def json_slip(line: str, column: int) -> str | None:
    """What is likely to be wrong at a column, counted from 0, that is not valid JSON."""
    if line.startswith(_CODE_FENCE):
        return _CODE_FENCE_SLIP
    character = line[column : column + 1]
    if character == "'":
        return "JSON needs double quotes, not single ones"
    if character == "#":
        return "a comment starts with //, not with #"
    if character == "\t":
        return "text holds a tab. Write it as \\t"
    for number in _COMMA_IN_NUMBER.finditer(line):
        if number.start() <= column < number.end():
            return describe_comma(number[0])
    return _character_slip(character)


def _character_slip(syntax: str) -> str | None:
    if any(character in CURLY_QUOTES for character in syntax):
        return "it has curly quotes. Use straight ones"
    invisible = first_invisible(syntax.replace("\t", " "))
    if invisible:
        return f"it holds the invisible character {describe_character(invisible)}"
    return None
