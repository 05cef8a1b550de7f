"""The current scope: what ``use_scope`` set, or what the request leads to."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from django.db.models import Model, Q
from django.http import Http404
from django.utils.module_loading import import_string

from goiter_authz._core.block_value import BlockValue
from goiter_authz._core.constants import ROOT, Scope
from goiter_authz._core.exceptions import ScopeRequired
from goiter_authz._core.registry import get_model_config, require_model_config
from goiter_authz._core.settings import get_setting
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.lists.scope_filters import in_scope_filter
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.filters import ALL_ROWS
from goiter_authz._sql.key_sets import AllRows, RowsInScopes
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz._tenancy.entering import may_enter
from goiter_authz._tenancy.request import accessor_of, current_request
from goiter_authz.models._references import ref_to

_chosen = BlockValue[tuple[Scope | None]]("scope")


def use_scope(scope: Scope | None) -> AbstractContextManager[None]:
    """Set the current scope for a block: an object, ROOT for all, or None for none."""
    if scope is not None and scope is not ROOT:
        ref_to(scope)
    return _chosen.set_for_block((scope,))


def current_scope() -> Scope | None:
    """Raises Http404 if the request leads to a scope that its user may not enter."""
    return scope_of_request(current_request.get())


def scope_resolvers() -> list[Callable[[Any], Model | None]]:
    return [import_string(e) if isinstance(e, str) else e for e in get_setting("SCOPE_RESOLVERS")]


def _guesses(resolver: object) -> bool:
    return getattr(resolver, "_guesses", False)


def scope_of_request(request: Any, *, named: bool = False) -> Scope | None:
    """If ``named``, a scope that was only inferred from the user's groups does not count."""
    if chosen := _chosen.get():
        return chosen[0]
    if request is None:
        return None
    request = getattr(request, "_request", request)
    asked = scope_resolvers()
    while named and asked and _guesses(asked[-1]):
        asked.pop()
    for resolver in asked:
        if (scope := _resolved(request, resolver)) is not None:
            return None if named and _guesses(resolver) else scope
    return None


def _resolved(request: Any, resolver: Callable[[Any], Model | None]) -> Model | None:
    # Remembered beside the user and the route, since both can be set after the first call.
    answers = vars(request).setdefault("_authz_scopes", {})
    state = (getattr(request, "user", None), request.resolver_match)
    before, scope = answers.get(resolver, (None, None))
    if before is None or any(a is not b for a, b in zip(before, state, strict=True)):
        scope = resolver(request)
        if scope is not None and not may_enter(AccessorContext(accessor_of(request)), scope):
            raise Http404
        answers[resolver] = (state, scope)
    return scope  # type: ignore[no-any-return]


def request_scope_for(request: Any, model: type[Model]) -> Model | None:
    """The scope that the request named, if rows of the model can lie in it."""
    scope, config = scope_of_request(request, named=True), get_model_config(model)
    if not isinstance(scope, Model) or config is None:
        return None
    return scope if ref_to(scope).model in (config.base_model, *config.enclosing_models) else None


def request_scope_filter(request: Any, model: type[Model]) -> Q:
    scope = request_scope_for(request, model)
    return ALL_ROWS if scope is None else in_scope_filter(model, scope)


def current_scope_filter(model: type[Model]) -> Q:
    """The rows in whatever scope is current when the query runs."""
    return pk_in(partial(_rows_in_current_scope, model))


def _rows_in_current_scope(model: type[Model], sql: SqlBuilder) -> str:
    model, scope = require_model_config(model).model, current_scope()
    if scope is None:
        raise ScopeRequired(
            f"{model._meta.label} was queried with no current scope. Use authz.use_scope(), or "
            "the manager's unscoped() to read every tenant's rows on purpose."
        )
    if scope is ROOT:
        return AllRows(model)(sql)
    return RowsInScopes(model, [ref_to(scope)])(sql)
