"""Reads the ``OPERATORS`` setting: which services may call, and whom each may vouch for."""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, cast

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.views.decorators.debug import sensitive_variables

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.operator import Operator
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.files.file_reader import Location
from goiter_authz._languages.files.problems import as_list
from goiter_authz.operators._headers import build_header
from goiter_authz.operators._registry import RoleRegistry
from goiter_authz.operators._verifier import Verifier

# A dict from the host's settings. Each value is validated by the code that uses it.
_Options: TypeAlias = Mapping[str, Any]

_REQUIRED_OPTIONS = ("REGISTRY", "AUDIENCE", "SERVICES")
_OPTIONS = (*_REQUIRED_OPTIONS, "LEEWAY")
_REQUIRED_SERVICE_OPTIONS = ("TOKENS",)
_SERVICE_OPTIONS = ("TOKENS", "KEYS", "ALGORITHM", "ISSUER", "VOUCHES_FOR", "ROLES")
_MIN_TOKEN_LENGTH = 20


@dataclass(frozen=True)
class Service:
    """A service that may call this one."""

    # The accessor when the service calls on its own behalf.
    own_operator: Operator
    # The roles that its operators may have. None allows any role.
    vouches_for: frozenset[str] | None
    # None if it has no keys, and so may not vouch for operators at all.
    verifier: Verifier | None
    registry: RoleRegistry
    token_digests: list[bytes] = field(repr=False)


def token_digest(service_token: str) -> bytes:
    """Tokens are compared by digest. All digests have one length, so no token's length leaks."""
    return hashlib.sha256(service_token.encode()).digest()


@sensitive_variables()
def read_services(setting: object) -> tuple[Service, ...]:
    """Build the services from the setting's value, or raise ImproperlyConfigured."""
    services = []
    location = "GOITER_AUTHZ['OPERATORS']"
    try:
        options = _checked_options(setting, _OPTIONS, _REQUIRED_OPTIONS)
        registry = _load_registry(options["REGISTRY"])
        for name, service_setting in dict(options["SERVICES"]).items():
            location = f"GOITER_AUTHZ['OPERATORS']['SERVICES'][{name!r}]"
            services.append(_read_service(name, service_setting, options, registry))
    except (PolicyError, TypeError, ValueError) as error:
        raise ImproperlyConfigured(f"{location}: {error}") from None

    seen_digests: set[bytes] = set()
    for service in services:
        if not seen_digests.isdisjoint(service.token_digests):
            raise ImproperlyConfigured("GOITER_AUTHZ['OPERATORS']: Two services share a token.")
        seen_digests.update(service.token_digests)
    return tuple(services)


@sensitive_variables()
def _read_service(
    name: str, setting: object, shared_options: _Options, registry: RoleRegistry
) -> Service:
    options = _checked_options(setting, _SERVICE_OPTIONS, _REQUIRED_SERVICE_OPTIONS)
    tokens = _checked_tokens(options["TOKENS"])

    verifier = None
    if "KEYS" in options:
        verifier = Verifier(
            registry,
            keys=options["KEYS"],
            algorithm=options.get("ALGORITHM", "HS256"),
            issuer=options.get("ISSUER", name),
            audience=shared_options["AUDIENCE"],
            leeway=shared_options.get("LEEWAY", 10),
        )

    own_roles = _checked_roles(options.get("ROLES", []), registry)
    vouches_for = None
    if "VOUCHES_FOR" in options:
        vouches_for = _checked_roles(options["VOUCHES_FOR"], registry)

    return Service(
        own_operator=Operator(None, name, own_roles, registry.permissions(own_roles)),
        vouches_for=vouches_for,
        verifier=verifier,
        registry=registry,
        token_digests=[token_digest(token) for token in tokens],
    )


def _checked_options(
    setting: object, known_keys: Collection[str], required_keys: Collection[str]
) -> _Options:
    if not isinstance(setting, Mapping):
        raise ValueError(f"Expected a dict with the keys {', '.join(known_keys)}.")
    for key in setting:
        if key not in known_keys:
            raise ValueError(f"The key {key!r} is unknown.{did_you_mean(key, known_keys)}")
    for key in required_keys:
        if not setting.get(key):
            raise ValueError(f"{key} is required.")
    return setting


def _checked_tokens(setting: object) -> list[str]:
    tokens = []
    for token in as_list(setting):
        if not isinstance(token, str) or len(token) < _MIN_TOKEN_LENGTH:
            raise ValueError(
                f"Each of TOKENS must be text of at least {_MIN_TOKEN_LENGTH} characters."
            )
        tokens.append(token)
    for token in tokens:
        build_header(token)  # raises if no header could carry the token
    return tokens


def _checked_roles(setting: object, registry: RoleRegistry) -> frozenset[str]:
    roles = frozenset(setting if isinstance(setting, set | frozenset) else as_list(setting))
    for role in roles:
        if role not in registry:
            raise ValueError(f"The role {role!r} is not in the registry.")
    return frozenset(str(role) for role in roles)


def _load_registry(setting: object) -> RoleRegistry:
    """The setting is a registry, or one or more locations. Paths are relative to ``BASE_DIR``."""
    if isinstance(setting, RoleRegistry):
        return setting
    base_dir = Path(getattr(settings, "BASE_DIR", "."))
    locations: list[Location] = []
    for location in as_list(setting):
        if isinstance(location, str | PathLike):
            locations.append(base_dir / location)
        else:
            locations.append(cast(Location, location))  # load() refuses anything else
    return RoleRegistry.load(*locations)
