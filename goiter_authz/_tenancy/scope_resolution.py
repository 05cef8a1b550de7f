"""Runs a scope resolver for a request, checks that the user may enter, and keeps the answer."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias, TypeVar

from django.db.models import Model
from django.http import Http404, HttpRequest
from django.urls import ResolverMatch

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.snapshot.request_context import context_key
from goiter_authz._tenancy.entering import may_enter
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.models._references import Location, policy_location

ScopeResolver: TypeAlias = Callable[[HttpRequest], Model | None]
_Resolver = TypeVar("_Resolver", bound=ScopeResolver)

_INFERS_SCOPE_MARK = "_infers_scope"


def infers_scope(resolver: _Resolver) -> _Resolver:
    """Mark a resolver that works a scope out from the user, when the request did not name one.

    Views do not narrow their lists to such a scope, since the user never asked for it.
    """
    setattr(resolver, _INFERS_SCOPE_MARK, True)
    return resolver


def is_inferring(resolver: ScopeResolver) -> bool:
    return getattr(resolver, _INFERS_SCOPE_MARK, False)


class _Answer(NamedTuple):
    """What a resolver returned, and the user and the URL match that the request had then."""

    scope: Model | None
    user: object
    resolver_match: ResolverMatch | None


class RequestScopes:
    """The scopes that the resolvers have found for one request.

    It is the only thing that tenancy keeps on a request. It lives there, and not in the request
    cache, so that it works without the middleware and is not forgotten when the request writes.
    """

    REQUEST_ATTRIBUTE = "_goiter_authz_request_scopes"

    def __init__(self) -> None:
        self._answers: dict[tuple[ScopeResolver, Location, Hashable], _Answer] = {}

    @classmethod
    def of(cls, request: HttpRequest) -> "RequestScopes":
        request_scopes: RequestScopes | None = vars(request).get(cls.REQUEST_ATTRIBUTE)
        if request_scopes is None:
            request_scopes = cls()
            setattr(request, cls.REQUEST_ATTRIBUTE, request_scopes)
        return request_scopes

    def resolve(self, request: HttpRequest, resolver: ScopeResolver) -> Model | None:
        """The resolver's scope for the request. Raises Http404 if the user may not enter it."""
        user = getattr(request, "user", None)
        resolver_match = request.resolver_match
        key = (resolver, policy_location(), context_key())

        # Both can be set after the first call: by URL routing, a login or DRF's authentication.
        answer = self._answers.get(key)
        if answer is not None and answer.user is user and answer.resolver_match is resolver_match:
            return answer.scope

        scope = resolver(request)
        if scope is not None and not may_enter(AccessorContext(accessor_of(request)), scope):
            raise Http404
        self._answers[key] = _Answer(scope, user, resolver_match)
        return scope
