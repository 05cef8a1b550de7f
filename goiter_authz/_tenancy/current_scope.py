"""The current scope: what ``use_scope()`` set, or else what a resolver finds for the request.

The current scope narrows what is shown. It never grants anything.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from django.db.models import Model, Q
from django.http import HttpRequest
from django.utils.module_loading import import_string

from goiter_authz._core.block_value import BlockValue
from goiter_authz._core.constants import ROOT, Scope
from goiter_authz._core.exceptions import ScopeRequired
from goiter_authz._core.model_config import get_model_config, require_model_config
from goiter_authz._core.settings import get_setting
from goiter_authz._engine.lists.scope_filters import in_scope_filter
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.filters import ALL_ROWS
from goiter_authz._sql.key_sets import AllRows, RowsInScopes
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz._tenancy.request import current_request
from goiter_authz._tenancy.scope_resolution import RequestScopes, ScopeResolver, is_inferring
from goiter_authz.models._references import ref_to


@dataclass(frozen=True)
class _ScopeChoice:
    """Wraps the argument of ``use_scope()``, so that choosing None differs from not choosing."""

    scope: Scope | None


_scope_choice = BlockValue[_ScopeChoice]("scope")


def use_scope(scope: Scope | None) -> AbstractContextManager[None]:
    """Set the current scope for a block: an object, ROOT for all scopes, or None for no scope."""
    if scope is not None and scope is not ROOT:
        ref_to(scope)  # raises unless it is a saved object of a registered model
    return _scope_choice.set_for_block(_ScopeChoice(scope))


def current_scope() -> Scope | None:
    """The current scope. Raises Http404 if the request leads to one that its user may not enter."""
    return scope_of_request(current_request.get())


def scope_resolvers() -> list[ScopeResolver]:
    """``SCOPE_RESOLVERS``, with each dotted path imported."""
    resolvers = []
    for entry in get_setting("SCOPE_RESOLVERS"):
        if isinstance(entry, str):
            resolvers.append(import_string(entry))
        else:
            resolvers.append(entry)
    return resolvers


def scope_of_request(request: HttpRequest | None, *, named: bool = False) -> Scope | None:
    """The scope of a Django or DRF request. Raises Http404 if its user may not enter it.

    If ``named``, a scope that was only inferred from the user's groups does not count.
    """
    choice = _scope_choice.get()
    if choice is not None:
        return choice.scope
    if request is None:
        return None

    # DRF wraps Django's request. Resolvers always get Django's own.
    django_request: HttpRequest = getattr(request, "_request", request)
    if named:
        return _named_scope(django_request)
    return _first_scope(django_request)


def _first_scope(request: HttpRequest) -> Model | None:
    request_scopes = RequestScopes.of(request)
    for resolver in scope_resolvers():
        scope = request_scopes.resolve(request, resolver)
        if scope is not None:
            return scope
    return None


def _named_scope(request: HttpRequest) -> Model | None:
    """Like ``_first_scope``, but None if that scope was inferred."""
    # Inferring resolvers at the end of the list could only give None, so save their queries.
    resolvers = scope_resolvers()
    while resolvers and is_inferring(resolvers[-1]):
        resolvers.pop()

    request_scopes = RequestScopes.of(request)
    for resolver in resolvers:
        scope = request_scopes.resolve(request, resolver)
        if scope is not None:
            return None if is_inferring(resolver) else scope
    return None


def request_scope_for(request: HttpRequest | None, model: type[Model]) -> Model | None:
    """The scope that the request named, if rows of the model can lie in it."""
    scope = scope_of_request(request, named=True)
    config = get_model_config(model)
    if not isinstance(scope, Model) or config is None:
        return None

    scope_model = ref_to(scope).model
    if scope_model is config.base_model or scope_model in config.enclosing_models:
        return scope
    return None


def request_scope_filter(request: HttpRequest | None, model: type[Model]) -> Q:
    """The rows in the scope that the request named, or all rows if it named none for the model."""
    scope = request_scope_for(request, model)
    if scope is None:
        return ALL_ROWS
    return in_scope_filter(model, scope)


def current_scope_filter(model: type[Model]) -> Q:
    """The rows in whatever scope is current when the query runs."""
    return pk_in(_RowsInCurrentScope(model))


@dataclass(frozen=True, eq=False)
class _RowsInCurrentScope:
    """A key set that asks for the current scope only when its SQL is built.

    A queryset can therefore be made at import time, and used in many requests.
    """

    model: type[Model]

    def __call__(self, sql: SqlBuilder) -> str:
        model = require_model_config(self.model).model
        scope = current_scope()
        if scope is None:
            raise ScopeRequired(
                f"{model._meta.label} was queried with no current scope. Use authz.use_scope(), or "
                "the manager's unscoped() to read every tenant's rows on purpose."
            )
        if scope is ROOT:
            return AllRows(model)(sql)
        return RowsInScopes(model, [ref_to(scope)])(sql)
