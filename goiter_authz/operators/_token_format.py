"""What the signer and the verifier of an operator token agree on: its type, claims and keys."""

from typing import Any, TypeAlias, TypeGuard

import jwt
from django.views.decorators.debug import sensitive_variables
from jwt.algorithms import get_default_algorithms, requires_cryptography

# A shared secret, PEM text, or a key object of the optional ``cryptography`` package.
JwtKey: TypeAlias = Any

# The ``typ`` header. It keeps a JWT that was made for another purpose from passing as ours.
TOKEN_TYPE = "operator+jwt"
REQUIRED_CLAIMS = ["iss", "sub", "aud", "iat", "exp", "roles"]

_MIN_RSA_BITS = 2048


@sensitive_variables()
def prepare_key(key: JwtKey, algorithm: str) -> JwtKey:
    """Convert a key to the form that PyJWT uses: bytes for HMAC, and otherwise a key object.

    Raises ValueError if the algorithm is unusable, or the key is unsuitable or too short for it.
    """
    algorithms = get_default_algorithms()
    if algorithm == "none" or algorithm not in algorithms:
        message = f"The algorithm {algorithm!r} cannot be used."
        if algorithm in requires_cryptography:
            message += " It needs the 'crypto' extra."
        raise ValueError(message)

    try:
        prepared_key = algorithms[algorithm].prepare_key(key)
    except (jwt.PyJWTError, TypeError, ValueError):
        raise ValueError(f"The key is not one for {algorithm}.") from None

    if algorithm.startswith("HS"):
        # An HMAC key must be as long as the hash: 32 bytes for HS256.
        min_bytes = int(algorithm.removeprefix("HS")) // 8
        if len(prepared_key) < min_bytes:
            raise ValueError(f"A key for {algorithm} needs at least {min_bytes} bytes.")
    if algorithm.startswith(("RS", "PS")) and prepared_key.key_size < _MIN_RSA_BITS:
        raise ValueError(f"A key for {algorithm} needs at least {_MIN_RSA_BITS} bits.")
    return prepared_key


def is_private_key(prepared_key: JwtKey) -> bool:
    """Is this the private half of a key pair? A shared secret is not."""
    return hasattr(prepared_key, "sign")


def is_printable_text(value: object) -> TypeGuard[str]:
    return isinstance(value, str) and value != "" and value.isprintable()


def require_text(name: str, value: object) -> str:
    """Return the value of an argument, or raise ValueError unless it is printable text."""
    if not is_printable_text(value):
        raise ValueError(f"{name} must be printable text, and not empty.")
    return value
