"""The default ``SCOPE_RESOLVERS``. Each takes a request, and gives a scope or None."""

from typing import Any

from django.db.models import Model
from django.http import Http404, HttpRequest

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._tenancy.request import accessor_of
from goiter_authz._tenancy.url_lookups import row_or_404, scope_arguments
from goiter_authz.models._references import fetch_row, unfiltered

__all__ = ["from_url", "only_tenant"]


def from_url(request: HttpRequest) -> Model | None:
    """The innermost of the scopes that ``SCOPE_URL_KWARGS`` finds in the URL."""
    arguments = request.resolver_match.kwargs if request.resolver_match else {}
    named = [
        row_or_404(unfiltered(model), field, arguments[name])
        for name, (model, field) in scope_arguments().items()
        if arguments.get(name) is not None
    ]
    if len(named) < 2:
        return named[0] if named else None
    snapshot = Snapshot()
    places: list[Any] = [snapshot.relations_of(each) for each in named]
    for scope, relations in zip(named, places, strict=True):
        if all(places) and all(each.ref in relations.scopes for each in places):
            return scope
    raise Http404  # such as a project under the address of another account


def only_tenant(request: HttpRequest) -> Model | None:
    """The tenant in which the user has a group, if there is just one."""
    tenants = AccessorContext(accessor_of(request)).groups.tenants
    return fetch_row(next(iter(tenants))) if len(tenants) == 1 else None


only_tenant._guesses = True  # type: ignore[attr-defined]
