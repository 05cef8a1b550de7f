"""The receiving side: verifies an operator token, and turns it into an ``Operator``."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jwt
from django.views.decorators.debug import sensitive_variables

from goiter_authz._core.operator import Operator
from goiter_authz.operators._headers import MAX_HEADER_LENGTH, InvalidToken
from goiter_authz.operators._registry import RoleRegistry
from goiter_authz.operators._token_format import (
    REQUIRED_CLAIMS,
    TOKEN_TYPE,
    JwtKey,
    is_printable_text,
    is_private_key,
    prepare_key,
    require_text,
)

_MAX_LEEWAY_SECONDS = 300

# Why a token is refused. These are our own words, because PyJWT's messages can quote the token.
_CAUSES: dict[type[Exception], str] = {
    jwt.ExpiredSignatureError: "has expired",
    jwt.ImmatureSignatureError: "is not valid yet",
    jwt.InvalidSignatureError: "has a wrong signature",
    jwt.InvalidAudienceError: "is for another audience",
    jwt.InvalidIssuerError: "is from another issuer",
    jwt.InvalidAlgorithmError: "is unsigned, or signed with another algorithm",
}


class _VerificationKey(NamedTuple):
    """A key, with the one algorithm that it may be used for. A token never chooses that."""

    key: JwtKey
    algorithm: str


class Verifier:
    """Verifies the operator tokens of one issuer.

    ``keys`` maps each ``kid`` to its key. ``algorithm`` is one name for all of the keys, or a
    mapping from ``kid`` to name. ``leeway`` is how many seconds the two clocks may differ by.
    """

    @sensitive_variables()
    def __init__(
        self,
        registry: RoleRegistry,
        *,
        keys: Mapping[str, JwtKey],
        issuer: str,
        audience: str,
        algorithm: str | Mapping[str, str] = "HS256",
        leeway: float = 10,
    ) -> None:
        require_text("issuer", issuer)
        require_text("audience", audience)
        if not isinstance(keys, Mapping) or not keys:
            raise ValueError("keys must map at least one kid to its key.")
        if not 0 <= leeway <= _MAX_LEEWAY_SECONDS:
            raise ValueError(f"leeway must be from 0 to {_MAX_LEEWAY_SECONDS} seconds.")

        self._keys = {kid: _verification_key(kid, key, algorithm) for kid, key in keys.items()}
        self._registry = registry
        self._issuer = issuer
        self._audience = audience
        self._leeway = leeway

    @sensitive_variables()
    def verify(self, token: str) -> Operator:
        """Return the operator, or raise InvalidToken. It uses neither database nor network."""
        try:
            subject, roles = self._decode(token)
        except InvalidToken:
            raise  # it is a ValueError, but has its cause already
        except jwt.MissingRequiredClaimError as error:
            cause = f"lacks the claim {error.claim}"
        except (jwt.PyJWTError, ArithmeticError, RecursionError, TypeError, ValueError) as error:
            cause = _CAUSES.get(type(error), "is malformed")
        else:
            return Operator(subject, self._issuer, roles, self._registry.permissions(roles))
        # Raised outside the except blocks, so that PyJWT's error is not attached and logged.
        raise InvalidToken(f"The operator token {cause}.")

    @sensitive_variables()
    def _decode(self, token: str) -> tuple[str, frozenset[str]]:
        """Return the subject and the roles of a valid token. TypeError means a malformed one."""
        if not isinstance(token, str):
            raise TypeError
        if len(token) > MAX_HEADER_LENGTH:
            raise InvalidToken(f"The operator token has over {MAX_HEADER_LENGTH:,} characters.")
        key, algorithm = self._key_for(token)
        claims = jwt.decode(
            token,
            key,
            algorithms=[algorithm],
            options={"require": REQUIRED_CLAIMS},
            audience=self._audience,
            issuer=[self._issuer],
            leeway=self._leeway,
        )

        subject = claims["sub"]
        roles = claims["roles"]
        if not is_printable_text(subject):
            raise TypeError
        if not isinstance(roles, list) or not all(is_printable_text(role) for role in roles):
            raise TypeError
        if not _is_timestamp(claims["exp"]) or not _is_timestamp(claims["iat"]):
            raise TypeError
        return subject, frozenset(roles)

    def _key_for(self, token: str) -> _VerificationKey:
        """Check the token's header, and find the key that it names."""
        jwt_headers = jwt.get_unverified_header(token)
        # ``typ`` is a media type, so its case does not matter and "application/" is optional.
        token_type = str(jwt_headers.get("typ")).lower().removeprefix("application/")
        if token_type != TOKEN_TYPE:
            raise InvalidToken(f"The operator token is not of the type {TOKEN_TYPE}.")
        if jwt_headers.get("kid") not in self._keys:
            raise InvalidToken("The operator token is signed with an unknown key.")
        return self._keys[jwt_headers["kid"]]


def _verification_key(
    kid: str, key: JwtKey, algorithm: str | Mapping[str, str]
) -> _VerificationKey:
    require_text("kid", kid)
    if isinstance(algorithm, Mapping):
        algorithm_name = require_text("algorithm", algorithm.get(kid))
    else:
        algorithm_name = require_text("algorithm", algorithm)
    prepared_key = prepare_key(key, algorithm_name)
    if is_private_key(prepared_key):
        prepared_key = prepared_key.public_key()
    return _VerificationKey(prepared_key, algorithm_name)


def _is_timestamp(value: float) -> bool:
    """Is this a finite number? PyJWT also lets through booleans, and digits in a string."""
    return type(value) in (int, float) and math.isfinite(value)
