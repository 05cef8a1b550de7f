"""Who is calling, by the ``OPERATORS`` setting and the Authorization header."""

import hashlib
import hmac
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed
from django.dispatch import receiver
from django.views.decorators.debug import sensitive_variables

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.settings import get_setting
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.files.problems import as_list
from goiter_authz.operators import (
    InvalidToken,
    Operator,
    RoleRegistry,
    Verifier,
    build_header,
    parse_header,
)
from goiter_authz.operators._headers import OPERATOR_TOKEN, TOKEN

_KEYS = ("REGISTRY", "AUDIENCE", "SERVICES", "LEEWAY")
_SERVICE_KEYS = ("TOKENS", "KEYS", "ALGORITHM", "ISSUER", "VOUCHES_FOR", "ROLES")
_MIN_TOKEN = 20


@dataclass(frozen=True)
class _Service:
    itself: Operator
    vouches_for: frozenset[str] | None
    verifier: Verifier | None
    digests: list[bytes] = field(repr=False)


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()  # of one length, so no length leaks either


def _table(given: Any, keys: Collection[str], required: Collection[str]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise ValueError(f"Expected a dict with the keys {', '.join(keys)}.")
    for key in given.keys() - set(keys):
        raise ValueError(f"The key {key!r} is unknown.{did_you_mean(key, keys)}")
    for key in (each for each in required if not given.get(each)):
        raise ValueError(f"{key} is required.")
    return given


def _registry(given: Any) -> RoleRegistry:
    if isinstance(given, RoleRegistry):
        return given
    base = Path(getattr(settings, "BASE_DIR", "."))
    return RoleRegistry.load(
        *(base / e if isinstance(e, str | PathLike) else e for e in as_list(given))
    )


def _roles(registry: RoleRegistry, given: Any) -> frozenset[str]:
    roles = frozenset(given if isinstance(given, set | frozenset) else as_list(given))
    for role in (each for each in roles if each not in registry):
        raise ValueError(f"The role {role!r} is not in the registry.")
    return roles


@sensitive_variables()
def _service(name: str, given: Any, common: Mapping[str, Any], registry: RoleRegistry) -> _Service:
    own = _table(given, _SERVICE_KEYS, ["TOKENS"])
    if not all(
        isinstance(each, str) and len(each) >= _MIN_TOKEN for each in as_list(own["TOKENS"])
    ):
        raise ValueError(f"Each of TOKENS must be text of at least {_MIN_TOKEN} characters.")
    for each in as_list(own["TOKENS"]):
        build_header(each)  # else no header could carry it
    verifier = None
    if "KEYS" in own:
        verifier = Verifier(
            registry,
            keys=own["KEYS"],
            algorithm=own.get("ALGORITHM", "HS256"),
            issuer=own.get("ISSUER", name),
            audience=common["AUDIENCE"],
            leeway=common.get("LEEWAY", 10),
        )
    roles = _roles(registry, own.get("ROLES", []))
    return _Service(
        Operator(None, name, roles, registry.permissions(roles)),
        _roles(registry, own["VOUCHES_FOR"]) if "VOUCHES_FOR" in own else None,
        verifier,
        [_digest(each) for each in as_list(own["TOKENS"])],
    )


@cache
@sensitive_variables()
def configured_services() -> tuple[_Service, ...]:
    if not get_setting("OPERATORS"):
        return ()
    where, found = "", []
    try:
        common = _table(get_setting("OPERATORS"), _KEYS, _KEYS[:3])
        registry = _registry(common["REGISTRY"])
        for name, given in dict(common["SERVICES"]).items():
            where = f"['SERVICES'][{name!r}]"
            found.append(_service(name, given, common, registry))
    except (PolicyError, TypeError, ValueError) as error:
        raise ImproperlyConfigured(f"GOITER_AUTHZ['OPERATORS']{where}: {error}") from None
    digests = [digest for service in found for digest in set(service.digests)]
    if len(set(digests)) < len(digests):
        raise ImproperlyConfigured("GOITER_AUTHZ['OPERATORS']: Two services share a token.")
    return tuple(found)


@receiver(setting_changed)
def _reset(setting: str, **kwargs: Any) -> None:
    if setting == "GOITER_AUTHZ":
        configured_services.cache_clear()


@sensitive_variables()
def identify_caller(header: str) -> Operator | None:
    """None if the header is meant for some other way of signing in. Raises InvalidToken."""
    words = header.lower().split(None, 1)
    if not words or words[0] not in ("token", "bearer"):
        return None
    # A bare token may be DRF's own, or another library's.
    is_ours = re.search(r"token ?=", header.lower())
    try:
        given = parse_header(header)
    except InvalidToken:
        if is_ours:
            raise
        return None
    digest = _digest(given[TOKEN])
    matching = [
        s for s in configured_services() for each in s.digests if hmac.compare_digest(each, digest)
    ]
    if not matching and given[TOKEN] == header.split(None, 1)[1].strip():
        return None
    if not matching:
        raise InvalidToken("The service token is unknown.")
    if OPERATOR_TOKEN not in given and given.keys() - {TOKEN, "nonce"}:
        raise InvalidToken(f"The header has an unknown parameter. Was {OPERATOR_TOKEN} meant?")
    service = matching[0]
    return _vouched(service, given[OPERATOR_TOKEN]) if OPERATOR_TOKEN in given else service.itself


@sensitive_variables()
def _vouched(service: _Service, token: str) -> Operator:
    if service.verifier is None:
        raise InvalidToken("This service may not vouch for operators.")
    operator = service.verifier.verify(token)
    if service.vouches_for is not None and not operator.roles <= service.vouches_for:
        raise InvalidToken("This service may not vouch for one of the operator's roles.")
    return replace(operator, service=service.itself.service)
