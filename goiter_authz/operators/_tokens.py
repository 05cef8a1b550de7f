"""Makes and verifies operator tokens."""

import hashlib
import hmac
import json
import math
import time
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import jwt
from django.views.decorators.debug import sensitive_variables
from jwt.algorithms import get_default_algorithms, requires_cryptography

from goiter_authz._core.operator import Operator
from goiter_authz.operators._headers import MAX_LENGTH, InvalidToken, build_header
from goiter_authz.operators._registry import RoleRegistry

_R = TypeVar("_R")

_TYPE = "operator+jwt"
_CLAIMS = ["iss", "sub", "aud", "iat", "exp", "roles"]
_MAX_LEEWAY = 300
# In our own words, since PyJWT's can quote the token.
_CAUSES: dict[type, str] = {
    jwt.ExpiredSignatureError: "has expired",
    jwt.ImmatureSignatureError: "is not valid yet",
    jwt.InvalidSignatureError: "has a wrong signature",
    jwt.InvalidAudienceError: "is for another audience",
    jwt.InvalidIssuerError: "is from another issuer",
    jwt.InvalidAlgorithmError: "is unsigned, or signed with another algorithm",
}


@sensitive_variables()
def _prepared(key: Any, algorithm: str) -> Any:
    known = get_default_algorithms()
    if algorithm == "none" or algorithm not in known:
        extra = " It needs the 'crypto' extra." * (algorithm in requires_cryptography)
        raise ValueError(f"The algorithm {algorithm!r} cannot be used.{extra}")
    try:
        prepared = known[algorithm].prepare_key(key)
    except (jwt.PyJWTError, TypeError, ValueError):
        raise ValueError(f"The key is not one for {algorithm}.") from None
    if algorithm.startswith("HS") and len(prepared) < int(algorithm[2:]) // 8:
        raise ValueError(f"A key for {algorithm} needs at least {int(algorithm[2:]) // 8} bytes.")
    if algorithm.startswith(("RS", "PS")) and prepared.key_size < 2048:
        raise ValueError(f"A key for {algorithm} needs at least 2048 bits.")
    return prepared


def _require_text(**values: object) -> None:
    for name, value in values.items():
        if not isinstance(value, str) or not value or not value.isprintable():
            raise ValueError(f"{name} must be printable text, and not empty.")


class Fetcher:
    """Gives an operator's token: the one in ``store`` while it fits, or else a new one."""

    @sensitive_variables()
    def __init__(
        self,
        *,
        key: Any,
        kid: str,
        issuer: str,
        audience: str,
        algorithm: str = "HS256",
        ttl: int = 900,
        store: Any = None,
    ) -> None:
        _require_text(kid=kid, issuer=issuer, audience=audience)
        if type(ttl) is not int or ttl < 1:
            raise ValueError("ttl must be a whole number of seconds, above 0.")
        self._key, self._algorithm, self._ttl = _prepared(key, algorithm), algorithm, ttl
        if not isinstance(self._key, bytes) and not hasattr(self._key, "sign"):
            raise ValueError("Signing needs the private key.")
        self._headers, self._claims = {"typ": _TYPE, "kid": kid}, {"iss": issuer, "aud": audience}
        self._store: Any = {} if store is None else store

    @sensitive_variables()
    def fetch(self, operator_id: str | int, roles: Iterable[str]) -> str:
        names = [roles] if isinstance(roles, str) else list(roles)
        subject = str(operator_id) if type(operator_id) is int else operator_id
        _require_text(operator_id=subject)
        for name in names:
            _require_text(role=name)
        claims = self._claims | {"sub": subject, "roles": sorted(set(names))}
        slot = self._slot(subject)
        if self._fits(token := self._store.get(slot), claims):
            return str(token)
        now = int(time.time())
        claims |= {"iat": now, "exp": now + self._ttl}
        token = jwt.encode(claims, self._key, self._algorithm, self._headers)
        if hasattr(self._store, "__setitem__"):
            self._store[slot] = token
        else:
            self._store.set(slot, token, self._ttl)
        return token

    def _slot(self, subject: object) -> str:
        """One for each operator and key, so that a store can be shared."""
        parts = json.dumps([self._headers, self._claims, self._algorithm, subject]).encode()
        secret = self._key
        if not isinstance(secret, bytes):
            secret = str(
                get_default_algorithms()[self._algorithm].to_jwk(secret.public_key())
            ).encode()
        return f"goiter_authz.operator.{hmac.new(secret, parts, hashlib.sha256).hexdigest()[:32]}"

    def _fits(self, token: Any, claims: Mapping[str, Any]) -> bool:
        try:
            found = jwt.decode(token, options={"verify_signature": False})
            left = found["exp"] - time.time()
        except (jwt.PyJWTError, KeyError, TypeError):
            return False
        is_fresh = self._ttl / 5 < left <= self._ttl
        return is_fresh and all(found.get(name) == value for name, value in claims.items())


class OperatorAuth:
    """For ``auth=`` in requests and httpx. With no fetcher, the service calls for itself."""

    def __init__(
        self,
        service_token: str,
        fetcher: Fetcher | None = None,
        operator_id: str | int | None = None,
        roles: Iterable[str] = (),
    ) -> None:
        if (fetcher is None) != (operator_id is None):
            raise ValueError("Give both a fetcher and an operator_id, or neither.")
        self._token, self._fetcher, self._operator = service_token, fetcher, operator_id
        self._roles = [roles] if isinstance(roles, str) else list(roles)

    @sensitive_variables()
    def __call__(self, request: _R) -> _R:
        token = None
        if self._fetcher and self._operator is not None:
            token = self._fetcher.fetch(self._operator, self._roles)
        request.headers["Authorization"] = build_header(self._token, token)  # type: ignore[attr-defined]
        return request


class Verifier:
    """``keys`` are by ``kid``. ``algorithm`` is one for all of them, or likewise by ``kid``."""

    @sensitive_variables()
    def __init__(
        self,
        registry: RoleRegistry,
        *,
        keys: Mapping[str, Any],
        issuer: str,
        audience: str,
        algorithm: str | Mapping[str, str] = "HS256",
        leeway: float = 10,
    ) -> None:
        _require_text(issuer=issuer, audience=audience)
        if not isinstance(keys, Mapping) or not keys:
            raise ValueError("keys must map at least one kid to its key.")
        if not 0 <= leeway <= _MAX_LEEWAY:
            raise ValueError(f"leeway must be from 0 to {_MAX_LEEWAY} seconds.")
        self._keys = {}
        for kid, key in keys.items():
            pinned: Any = algorithm.get(kid) if isinstance(algorithm, Mapping) else algorithm
            _require_text(kid=kid, algorithm=pinned)
            prepared = _prepared(key, pinned)
            self._keys[kid] = (
                prepared.public_key() if hasattr(prepared, "sign") else prepared,
                pinned,
            )
        self._registry, self._issuer, self._audience, self._leeway = (
            registry,
            issuer,
            audience,
            leeway,
        )

    @sensitive_variables()
    def verify(self, token: str) -> Operator:
        """Raises InvalidToken. It touches neither database nor network."""
        try:
            claims = self._claims(token)
        except InvalidToken:
            raise
        except jwt.MissingRequiredClaimError as error:
            cause = f"lacks the claim {error.claim}"
        except (jwt.PyJWTError, ArithmeticError, RecursionError, TypeError, ValueError) as error:
            cause = _CAUSES.get(type(error), "is malformed")
        else:
            roles = frozenset(claims["roles"])
            return Operator(claims["sub"], self._issuer, roles, self._registry.permissions(roles))
        raise InvalidToken(f"The operator token {cause}.")  # out here, it has no context to log

    @sensitive_variables()
    def _claims(self, token: str) -> dict[str, Any]:
        if not isinstance(token, str) or len(token) > MAX_LENGTH:
            raise TypeError
        header = jwt.get_unverified_header(token)
        if str(header.get("typ")).lower().removeprefix("application/") != _TYPE:
            raise InvalidToken(f"The operator token is not of the type {_TYPE}.")
        if header.get("kid") not in self._keys:
            raise InvalidToken("The operator token is signed with an unknown key.")
        key, algorithm = self._keys[header["kid"]]
        claims = jwt.decode(
            token,
            key,
            [algorithm],
            {"require": _CLAIMS},
            audience=self._audience,
            issuer=[self._issuer],
            leeway=self._leeway,
        )
        names = [claims["sub"], *claims["roles"]] if isinstance(claims["roles"], list) else [None]
        times = (claims["exp"], claims["iat"])
        if not all(isinstance(each, str) and each and each.isprintable() for each in names):
            raise TypeError
        if not all(type(each) in (int, float) and math.isfinite(each) for each in times):
            raise TypeError
        return claims
