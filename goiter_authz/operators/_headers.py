"""Builds and parses the Authorization header: ``Token token="...", operator-token="..."``."""

import re

from django.views.decorators.debug import sensitive_variables

MAX_HEADER_LENGTH = 8192  # web servers commonly accept no more
MAX_ISSUED_TOKEN_LENGTH = 8000  # which leaves room in the header for the service's token

# The names of the header's two parameters.
SERVICE_TOKEN_PARAMETER = "token"
OPERATOR_TOKEN_PARAMETER = "operator-token"

_SEPARATORS = " \t,;"

# Every repetition is possessive (``*+``, ``++``), so no header can make a pattern backtrack.
_PRINTABLE_ASCII = re.compile(r"[\t -~]*+")
_SCHEME = re.compile(r"(?:token|bearer)[ \t]++", re.IGNORECASE)
_BARE_TOKEN = re.compile(r"[\w.~+/-]++=*+")
_PARAMETER = re.compile(
    r"(?P<name>[\w-]++)"
    r"[ \t]*+=[ \t]*+"
    r'(?:"(?P<quoted>(?:[^"\\]++|\\.)*+)"|(?P<unquoted>[^\s",;]++))'
    r"(?:[ \t,;]++|\Z)"  # separators, or the end of the header
)


class InvalidToken(ValueError):
    """A header or a token was refused. The message gives the cause, and never the token."""


@sensitive_variables()
def build_header(service_token: str, operator_token: str | None = None) -> str:
    """Return the value of the Authorization header. Raises InvalidToken if none can hold these."""
    parameters = [_format_parameter(SERVICE_TOKEN_PARAMETER, service_token)]
    if operator_token is not None:
        parameters.append(_format_parameter(OPERATOR_TOKEN_PARAMETER, operator_token))
    return _clean_header("Token " + ", ".join(parameters))


@sensitive_variables()
def parse_header(header: str) -> dict[str, str]:
    """Return the header's parameters by their names in lower case, or raise InvalidToken.

    The result always has ``token``. A bare ``Token abc`` or ``Bearer abc`` has nothing else.
    """
    header = _clean_header(header)
    scheme = _SCHEME.match(header)
    if not scheme:
        raise InvalidToken("The header has no credentials of the scheme Token or Bearer.")
    credentials = header[scheme.end() :]
    if _is_bare_token(credentials):
        return {SERVICE_TOKEN_PARAMETER: credentials}

    parameters = _parse_parameters(credentials)
    lacks_service_token = not parameters.get(SERVICE_TOKEN_PARAMETER)
    has_empty_operator_token = parameters.get(OPERATOR_TOKEN_PARAMETER) == ""
    if lacks_service_token or has_empty_operator_token:
        raise InvalidToken("The header has a missing or empty token.")
    return parameters


def _format_parameter(name: str, value: str) -> str:
    if not isinstance(value, str) or not value or not _PRINTABLE_ASCII.fullmatch(value):
        raise InvalidToken(f"The {name} must be printable ASCII text, and not empty.")
    escaped = value.replace("\\", "\\\\").replace('"', '\\"')
    return f'{name}="{escaped}"'


def _clean_header(header: str) -> str:
    if isinstance(header, str) and len(header) > MAX_HEADER_LENGTH:
        raise InvalidToken(
            f"The header has {len(header):,} characters; at most {MAX_HEADER_LENGTH:,} fit."
        )
    if not isinstance(header, str) or not _PRINTABLE_ASCII.fullmatch(header):
        raise InvalidToken("The header is not printable ASCII.")
    return header.strip()


def _is_bare_token(credentials: str) -> bool:
    # A bare token may end in base64's padding, but "token=" is a parameter without its value.
    if credentials.lower() in (f"{SERVICE_TOKEN_PARAMETER}=", f"{OPERATOR_TOKEN_PARAMETER}="):
        return False
    return _BARE_TOKEN.fullmatch(credentials) is not None


def _parse_parameters(credentials: str) -> dict[str, str]:
    text = credentials.lstrip(_SEPARATORS)
    parameters = {}
    position = 0
    while position < len(text):
        match = _PARAMETER.match(text, position)
        if not match:
            raise InvalidToken("The header is malformed.")
        name = match["name"].lower()
        if name in parameters:
            raise InvalidToken("The header repeats a parameter.")
        if match["unquoted"]:
            parameters[name] = match["unquoted"]
        else:
            parameters[name] = re.sub(r"\\(.)", r"\1", match["quoted"])
        position = match.end()
    return parameters
