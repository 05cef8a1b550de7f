"""Who may enter a tenant, or any other scope? Entering grants nothing.

A group opens its own scope, the scopes inside that, and the scopes around it: a member of one
project has to get into its account. An allow opens the scopes that it can reach, or reach something
in. ``opening_allows.py`` works those out.

Both questions, about one scope and about a table of them, go through the same two parts: an
``OpenScopes`` for what needs no look at the host's rows, and a key set for what does.
"""

from __future__ import annotations

from typing import TypeVar

from django.db.models import Model, Q, QuerySet

from goiter_authz._core.constants import Accessor
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, require_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.lists.same_context import only_in_same_context
from goiter_authz._engine.lists.scope_filters import within_scopes_filter
from goiter_authz._engine.snapshot.field_values import rows_with_keys
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS
from goiter_authz._sql.key_sets import RowsWithKeys, UnionOf
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz._sql.same_database import only_beside_policy
from goiter_authz._tenancy.opening_allows import (
    OpenScopes,
    opened_by_model_level_allows,
    opened_by_stored_rows,
)

_M = TypeVar("_M", bound=Model)


def may_enter(context: AccessorContext, scope: Model) -> bool:
    """May the accessor enter this scope? Nobody enters one that is not stored."""
    relations = context.snapshot.relations_of(scope)
    if relations is None:
        return False
    if context.forced_decision is not None:
        return context.forced_decision

    # Cheapest first. Most requests come from a member.
    config = relations.config
    if _includes(context, _opened_by_groups(context), relations):
        return True
    if _includes(context, opened_by_model_level_allows(context, config), relations):
        return True

    def holds_a_reached_row() -> bool:
        scope_row = rows_with_keys(config.model, [relations.key])
        return scope_row.filter(_stored_rows_filter(context, config)).exists()

    topic = ("holds a reached row", context.answer_key, config, relations.key)
    return context.snapshot.cache.get_or_read(topic, holds_a_reached_row)


def enterable_scopes_filter(context: AccessorContext, model: type[Model]) -> Q:
    """The rows of a model for which ``may_enter`` is true."""
    config = require_model_config(model)
    if context.forced_decision is not None:
        return ALL_ROWS if context.forced_decision else NO_ROWS

    by_groups = _opened_by_groups(context)
    by_allows = opened_by_model_level_allows(context, config)
    if None in by_allows.within:
        return ALL_ROWS

    outer_scopes = [scope for scope in by_groups.within | by_allows.within if scope is not None]
    scopes_around = _scopes_around(context, by_groups.around | by_allows.around)
    keys_around = [scope.key for scope in scopes_around if scope.model is config.base_model]
    return (
        within_scopes_filter(config, outer_scopes)
        | pk_in(RowsWithKeys(config.model, keys_around))
        | _stored_rows_filter(context, config)
    )


def scopes_for(user: Accessor, model: type[_M]) -> QuerySet[_M]:
    """The scopes of one model that the user may enter."""
    context = AccessorContext(user)
    enterable = only_in_same_context(enterable_scopes_filter(context, model), context.snapshot)
    return model._default_manager.filter(only_beside_policy(enterable, model))


def _opened_by_groups(context: AccessorContext) -> OpenScopes:
    return OpenScopes(within=set(context.groups.scopes), around=set(context.groups.scopes))


def _includes(context: AccessorContext, open_scopes: OpenScopes, scope: ObjectRelations) -> bool:
    if None in open_scopes.within or not open_scopes.within.isdisjoint(scope.scopes):
        return True
    return scope.ref in _scopes_around(context, open_scopes.around)


def _scopes_around(context: AccessorContext, inner_scopes: set[RowRef]) -> set[RowRef]:
    """These scopes, and every scope that contains one."""
    scopes: set[RowRef] = set()
    for relations in context.snapshot.relations_at(inner_scopes).values():
        scopes |= relations.home.scopes
    return scopes


def _stored_rows_filter(context: AccessorContext, config: ModelConfig) -> Q:
    key_sets = opened_by_stored_rows(context, config)
    if not key_sets:
        return NO_ROWS  # Django sends no query for this
    return pk_in(UnionOf(key_sets), context.now)
