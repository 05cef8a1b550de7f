"""Works out from a request's Authorization header which service, and which operator, is calling."""

import hmac
import re
from dataclasses import replace
from functools import cache
from typing import Any

from django.core.signals import setting_changed
from django.dispatch import receiver
from django.views.decorators.debug import sensitive_variables

from goiter_authz._core.operator import Operator
from goiter_authz._core.settings import get_setting
from goiter_authz.operators._headers import (
    OPERATOR_TOKEN_PARAMETER,
    SERVICE_TOKEN_PARAMETER,
    InvalidToken,
    parse_header,
)
from goiter_authz.operators._service_settings import Service, read_services, token_digest

_SCHEMES = ("token", "bearer")
# What a header may hold when it has no operator token.
_SERVICE_ONLY_PARAMETERS = {SERVICE_TOKEN_PARAMETER, "nonce"}


@cache
@sensitive_variables()
def configured_services() -> tuple[Service, ...]:
    """The services in the ``OPERATORS`` setting. Raises ImproperlyConfigured if it is invalid."""
    setting = get_setting("OPERATORS")
    if not setting:
        return ()
    return read_services(setting)


@receiver(setting_changed)
def _forget_services(setting: str, **kwargs: Any) -> None:
    if setting == "GOITER_AUTHZ":
        configured_services.cache_clear()


@sensitive_variables()
def identify_caller(header: str) -> Operator | None:
    """Return the operator that the header vouches for, or else the calling service itself.

    Returns None if the header is meant for another kind of authentication, and raises
    InvalidToken if it is meant for ours but is not valid. A bare ``Token abc`` may belong to DRF
    or to another library, so it counts as ours only if a service has that token.
    """
    scheme_and_credentials = header.split(maxsplit=1)
    if not scheme_and_credentials or scheme_and_credentials[0].lower() not in _SCHEMES:
        return None
    try:
        parameters = parse_header(header)
    except InvalidToken:
        has_token_parameter = re.search(r"token ?=", header.lower())
        if has_token_parameter:
            raise
        return None

    service_token = parameters[SERVICE_TOKEN_PARAMETER]
    service = _service_with_token(service_token)
    if service is None:
        is_bare_token = service_token == scheme_and_credentials[1].strip()
        if is_bare_token:
            return None
        raise InvalidToken("The service token is unknown.")

    if OPERATOR_TOKEN_PARAMETER in parameters:
        return _vouched_operator(service, parameters[OPERATOR_TOKEN_PARAMETER])
    # A misspelt operator token must not leave the call running with the service's own roles.
    if not _SERVICE_ONLY_PARAMETERS.issuperset(parameters):
        raise InvalidToken(
            f"The header has an unknown parameter. Was {OPERATOR_TOKEN_PARAMETER} meant?"
        )
    return service.own_operator


def _service_with_token(service_token: str) -> Service | None:
    digest = token_digest(service_token)
    matching_service = None
    # Every token is compared, with no early exit, so that the time taken gives nothing away.
    for service in configured_services():
        for known_digest in service.token_digests:
            if hmac.compare_digest(known_digest, digest):
                matching_service = service
    return matching_service


@sensitive_variables()
def _vouched_operator(service: Service, operator_token: str) -> Operator:
    if service.verifier is None:
        raise InvalidToken("This service may not vouch for operators.")
    operator = service.verifier.verify(operator_token)
    if service.vouches_for is not None and not operator.roles.issubset(service.vouches_for):
        raise InvalidToken("This service may not vouch for one of the operator's roles.")
    # Rules know the service by its name in the settings, which need not be the token's issuer.
    return replace(operator, service=service.own_operator.service)
