"""The calling side: signs operator tokens, and puts them on outgoing requests."""

import hashlib
import hmac
import json
import time
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, TypeVar

import jwt
from django.views.decorators.debug import sensitive_variables
from jwt.algorithms import get_default_algorithms

from goiter_authz.operators._headers import MAX_ISSUED_TOKEN_LENGTH, InvalidToken, build_header
from goiter_authz.operators._registry import as_names
from goiter_authz.operators._token_format import (
    TOKEN_TYPE,
    JwtKey,
    is_private_key,
    prepare_key,
    require_text,
)


class _MappingStore(Protocol):
    """A dict, or a Django session."""

    def get(self, key: str, /) -> Any: ...

    def __setitem__(self, key: str, value: str, /) -> None: ...


class _CacheStore(Protocol):
    """A Django cache."""

    def get(self, key: str, /) -> Any: ...

    def set(self, key: str, value: str, timeout: int, /) -> object: ...


class _OutgoingRequest(Protocol):
    """A request of the requests library, or of httpx."""

    @property
    def headers(self) -> Any: ...


_Request = TypeVar("_Request", bound=_OutgoingRequest)


class Fetcher:
    """Signs operator tokens, and reuses each one until it is close to expiring.

    ``kid`` tells the verifier which key was used, and ``ttl`` is a token's lifetime in seconds.
    ``store`` is where tokens are kept: a dict, a session or a Django cache.
    """

    @sensitive_variables()
    def __init__(
        self,
        *,
        key: JwtKey,
        kid: str,
        issuer: str,
        audience: str,
        algorithm: str = "HS256",
        ttl: int = 900,
        store: _MappingStore | _CacheStore | None = None,
    ) -> None:
        require_text("kid", kid)
        require_text("issuer", issuer)
        require_text("audience", audience)
        if type(ttl) is not int or ttl < 1:
            raise ValueError("ttl must be a whole number of seconds, above 0.")
        self._key = prepare_key(key, algorithm)
        if not isinstance(self._key, bytes) and not is_private_key(self._key):
            raise ValueError("Signing needs the private key.")

        self._algorithm = algorithm
        self._ttl = ttl
        self._jwt_headers = {"typ": TOKEN_TYPE, "kid": kid}
        self._common_claims = {"iss": issuer, "aud": audience}
        self._store: _MappingStore | _CacheStore = {} if store is None else store

    @sensitive_variables()
    def fetch(self, operator_id: str | int, roles: Iterable[str]) -> str:
        """Return a token for this operator with exactly these roles.

        Raises InvalidToken if it would be too long for a header.
        """
        names = as_names(roles)
        if type(operator_id) is int:
            operator_id = str(operator_id)
        subject = require_text("operator_id", operator_id)
        for name in names:
            require_text("role", name)
        claims = {**self._common_claims, "sub": subject, "roles": sorted(set(names))}

        store_key = self._store_key(subject)
        stored_token = self._store.get(store_key)
        if self._is_reusable(stored_token, claims):
            return str(stored_token)

        token = self._sign(claims)
        if len(token) > MAX_ISSUED_TOKEN_LENGTH:
            raise InvalidToken(
                f"A token with these {len(set(names)):,} roles has {len(token):,} characters; at "
                f"most {MAX_ISSUED_TOKEN_LENGTH:,} fit in a header. Send only the roles that the "
                "service needs, or one role that includes the others."
            )
        if hasattr(self._store, "__setitem__"):
            self._store[store_key] = token
        else:
            self._store.set(store_key, token, self._ttl)
        return token

    def _sign(self, claims: Mapping[str, object]) -> str:
        now = int(time.time())
        payload = {**claims, "iat": now, "exp": now + self._ttl}
        return jwt.encode(payload, self._key, self._algorithm, self._jwt_headers)

    def _store_key(self, subject: str) -> str:
        """One key for each operator and signing key, so that a store can be shared."""
        if isinstance(self._key, bytes):
            key_bytes = self._key
        else:
            algorithm = get_default_algorithms()[self._algorithm]
            key_bytes = str(algorithm.to_jwk(self._key.public_key())).encode()
        parts = [self._jwt_headers, self._common_claims, self._algorithm, subject]
        digest = hmac.new(key_bytes, json.dumps(parts).encode(), hashlib.sha256).hexdigest()
        return f"goiter_authz.operator.{digest[:32]}"

    def _is_reusable(self, token: str, wanted_claims: Mapping[str, object]) -> bool:
        """Does a stored token make these claims, with over a fifth of its lifetime left?"""
        try:
            # The token came from our own store, and the receiver checks its signature.
            stored_claims = jwt.decode(token, options={"verify_signature": False})
            seconds_left = stored_claims["exp"] - time.time()
        except (jwt.PyJWTError, KeyError, TypeError):
            return False  # the store held nothing, or something that is no token
        if not self._ttl / 5 < seconds_left <= self._ttl:
            return False
        return all(stored_claims.get(name) == value for name, value in wanted_claims.items())


class OperatorAuth:
    """Sets the Authorization header. Pass it as ``auth=`` to requests or httpx.

    Without a fetcher, the service calls on its own behalf.
    """

    def __init__(
        self,
        service_token: str,
        fetcher: Fetcher | None = None,
        operator_id: str | int | None = None,
        roles: Iterable[str] = (),
    ) -> None:
        if (fetcher is None) != (operator_id is None):
            raise ValueError("Give both a fetcher and an operator_id, or neither.")
        self._service_token = service_token
        self._fetcher = fetcher
        self._operator_id = operator_id
        self._roles = as_names(roles)

    @sensitive_variables()
    def __call__(self, request: _Request) -> _Request:
        operator_token = None
        if self._fetcher and self._operator_id is not None:
            operator_token = self._fetcher.fetch(self._operator_id, self._roles)
        request.headers["Authorization"] = build_header(self._service_token, operator_token)
        return request
