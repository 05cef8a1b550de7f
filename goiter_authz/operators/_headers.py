"""The Authorization header: ``Token token="...", operator-token="..."``."""

import re

from django.views.decorators.debug import sensitive_variables

MAX_LENGTH = 8192
TOKEN, OPERATOR_TOKEN = "token", "operator-token"

# Every repetition is possessive, so no header can make the matching go back.
_TEXT = re.compile(r"[\t -~]*+")
_SCHEME = re.compile(r"(?:token|bearer)[ \t]++", re.IGNORECASE)
_BARE = re.compile(r"[\w.~+/-]++=*+")
_PAIR = re.compile(
    r'([\w-]++)[ \t]*+=[ \t]*+(?:"((?:[^"\\]++|\\.)*+)"|([^\s",;]++))(?:[ \t,;]++|\Z)'
)


class InvalidToken(ValueError):
    """A header or a token is refused. The message gives the cause, and never the token."""


@sensitive_variables()
def build_header(service_token: str, operator_token: str | None = None) -> str:
    pairs = {TOKEN: service_token} | (
        {} if operator_token is None else {OPERATOR_TOKEN: operator_token}
    )
    for name, value in pairs.items():
        if not isinstance(value, str) or not value or not _TEXT.fullmatch(value):
            raise InvalidToken(f"The {name} must be printable ASCII text, and not empty.")
    escaped = {name: re.sub(r'["\\]', r"\\\g<0>", value) for name, value in pairs.items()}
    return _checked("Token " + ", ".join(f'{name}="{value}"' for name, value in escaped.items()))


def _checked(header: str) -> str:
    if not isinstance(header, str) or len(header) > MAX_LENGTH or not _TEXT.fullmatch(header):
        raise InvalidToken(f"The header is not printable ASCII of at most {MAX_LENGTH} characters.")
    return header.strip()


@sensitive_variables()
def parse_header(header: str) -> dict[str, str]:
    """Its parameters, by their names in lower case. One is always ``token``."""
    header = _checked(header)
    if not (scheme := _SCHEME.match(header)):
        raise InvalidToken("The header has no credentials of the scheme Token or Bearer.")
    rest, found = header[scheme.end() :], dict[str, str]()
    if _BARE.fullmatch(rest) and rest.lower() not in (f"{TOKEN}=", f"{OPERATOR_TOKEN}="):
        return {TOKEN: rest}
    at = len(rest) - len(rest.lstrip(" \t,;"))
    while at < len(rest):
        if not (pair := _PAIR.match(rest, at)):
            raise InvalidToken("The header is malformed.")
        name, at = pair[1].lower(), pair.end()
        if name in found:
            raise InvalidToken("The header repeats a parameter.")
        found[name] = pair[3] or re.sub(r"\\(.)", r"\1", pair[2])
    if not found.get(TOKEN) or found.get(OPERATOR_TOKEN) == "":
        raise InvalidToken("The header has a missing or empty token.")
    return found
