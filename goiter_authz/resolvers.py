"""The default ``SCOPE_RESOLVERS``. Each takes a request, and returns a scope or None."""

from django.db.models import Model
from django.http import Http404, HttpRequest

from goiter_authz._core.model_config import require_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._tenancy.request import accessor_of
from goiter_authz._tenancy.scope_resolution import infers_scope
from goiter_authz._tenancy.url_lookups import row_or_404, scope_arguments
from goiter_authz.models._references import fetch_row, unfiltered

__all__ = ["from_url", "only_tenant"]


def from_url(request: HttpRequest) -> Model | None:
    """The innermost of the scopes that ``SCOPE_URL_KWARGS`` finds in the URL."""
    url_kwargs = request.resolver_match.kwargs if request.resolver_match else {}
    scopes: list[Model] = []
    for name, (model, field_name) in scope_arguments().items():
        value = url_kwargs.get(name)
        if value is not None:
            scopes.append(row_or_404(unfiltered(model), field_name, value))

    if not scopes:
        return None
    if len(scopes) == 1:
        return scopes[0]
    return _innermost_or_404(scopes)


def _innermost_or_404(scopes: list[Model]) -> Model:
    """The one scope that lies inside all the others."""
    snapshot = Snapshot()
    all_relations = []
    for scope in scopes:
        relations = snapshot.relations_of(scope)
        if relations is None:
            raise Http404
        all_relations.append(relations)

    named_refs = {relations.ref for relations in all_relations}
    for scope, relations in zip(scopes, all_relations, strict=True):
        if named_refs.issubset(relations.scopes):
            return scope
    raise Http404  # such as a project under the address of another account


@infers_scope
def only_tenant(request: HttpRequest) -> Model | None:
    """The tenant in which the user has a group or a seat, if there is just one."""
    tenants = AccessorContext(accessor_of(request)).groups.tenants
    # A place in a shared row does not take the user out of their own tenant.
    unshared = {ref for ref in tenants if not require_model_config(ref.model).can_be_shared}
    tenants = frozenset(unshared) or tenants
    if len(tenants) != 1:
        return None
    (tenant,) = tenants
    return fetch_row(tenant)
