"""The current scope: what ``use_scope`` set, or what the request leads to."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from django.contrib.auth.models import AnonymousUser
from django.db.models import Model, Q
from django.http import Http404
from django.utils.module_loading import import_string

from goiter_authz._core.block_value import BlockValue
from goiter_authz._core.constants import ROOT, Scope
from goiter_authz._core.exceptions import ScopeRequired
from goiter_authz._core.registry import entry_for
from goiter_authz._core.settings import setting
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.lists import list_objects as lists
from goiter_authz._engine.lists.filter_builder import ALL_ROWS
from goiter_authz._sql import key_sets
from goiter_authz._sql.builder import Sql
from goiter_authz._sql.key_subquery import Keys
from goiter_authz._tenancy import entering
from goiter_authz.models._references import ref_to, required_entry

_chosen = BlockValue[tuple[Scope | None]]("scope")
serving = BlockValue[Any]("request")


def use_scope(scope: Scope | None) -> AbstractContextManager[None]:
    """Set the current scope for a block: an object, ROOT for all, or None for none."""
    if scope is not None and scope is not ROOT:
        ref_to(scope)
    return _chosen.holding((scope,))


def current_scope() -> Scope | None:
    """Raises Http404 if the request leads to a scope that its user may not enter."""
    return scope_of(serving.get())


def accessor_of(request: Any) -> Any:
    user = getattr(request, "user", None)
    return AnonymousUser() if user is None else user


def resolvers() -> list[Callable[[Any], Model | None]]:
    return [import_string(e) if isinstance(e, str) else e for e in setting("SCOPE_RESOLVERS")]


def _guesses(resolver: object) -> bool:
    return getattr(resolver, "_guesses", False)


def scope_of(request: Any, *, named: bool = False) -> Scope | None:
    """If ``named``, a scope that was only inferred from the user's groups does not count."""
    if chosen := _chosen.get():
        return chosen[0]
    if request is None:
        return None
    request = getattr(request, "_request", request)
    asked = resolvers()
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
        if scope is not None and not entering.may_enter(Inquiry(accessor_of(request)), scope):
            raise Http404
        answers[resolver] = (state, scope)
    return scope  # type: ignore[no-any-return]


def fence_for(request: Any, model: type[Model]) -> Model | None:
    """The scope that the request named, if rows of the model can lie in it."""
    scope, entry = scope_of(request, named=True), entry_for(model)
    if not isinstance(scope, Model) or entry is None:
        return None
    return scope if ref_to(scope).model in (entry.root, *entry.holders) else None


def named_rows(request: Any, model: type[Model]) -> Q:
    scope = fence_for(request, model)
    return ALL_ROWS if scope is None else lists.in_scope(model, scope)


def strictly(model: type[Model]) -> Q:
    """The rows in whatever scope is current when the query runs."""
    return Q(pk__in=Keys(partial(_rows_in_current_scope, model)))


def _rows_in_current_scope(model: type[Model], sql: Sql) -> str:
    model, scope = required_entry(model).model, current_scope()
    if scope is None:
        raise ScopeRequired(
            f"{model._meta.label} was queried with no current scope. Use authz.use_scope(), or "
            "the manager's unscoped() to read every tenant's rows on purpose."
        )
    if scope is ROOT:
        return key_sets.every(model, sql)
    return key_sets.inside(model, [ref_to(scope)], sql)
