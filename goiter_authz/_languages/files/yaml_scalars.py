"""What unquoted YAML text means. The parser and ``authz dump`` both ask here, so they agree."""

import re

from goiter_authz._languages.files.typing_slips import mark_if_mistyped
from goiter_authz._languages.written_values import WrittenNumber

_KEYWORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
# Python converts no longer integers. An exponent counts only as PyYAML writes it, as in 1.0e-07.
_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,4299})(?P<fraction>\.[0-9]+(?:e[+-][0-9]{1,3})?)?")


def read_unquoted(text: str) -> object:
    if text.lower() in _KEYWORDS:
        return _KEYWORDS[text.lower()]
    number = _NUMBER.fullmatch(text)
    if number is None:
        return mark_if_mistyped(text)
    if number["fraction"] or text == "-0":  # an int would forget the sign
        return WrittenNumber(text)
    return int(text)


def needs_quotes(text: str) -> bool:
    """Whether the text could come back as something else, if it were written without quotes."""
    if not text.isprintable() or text.startswith("-") or " -" in text:
        return True
    return type(read_unquoted(text)) is not str
