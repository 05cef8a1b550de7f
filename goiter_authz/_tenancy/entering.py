"""Who may enter a tenant, or any other scope? Entering grants nothing.

An accessor's *granted scopes* are those in which they have a group or an allow. They may enter
these, the scopes inside them, and the scopes around them: a member of one project has to get into
its account. An allow at ROOT opens every scope.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TypeVar

from django.db.models import Model, Q, QuerySet

from goiter_authz._core.constants import Accessor
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import (
    ModelConfig,
    all_model_configs,
    get_model_config,
    require_model_config,
)
from goiter_authz._core.rule import Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.lists.scope_filters import within_scopes_filter
from goiter_authz._engine.rules.conditions import UnknownRow, ValueSources, evaluate_conditions
from goiter_authz._languages.conditions.paths import RESOURCE, USER
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS
from goiter_authz._sql.key_sets import RowsWithKeys
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz._sql.stored_rules import select_distinct_allows

_M = TypeVar("_M", bound=Model)


def may_enter(context: AccessorContext, scope: Model) -> bool:
    """May the accessor enter this scope? Nobody enters one that is not stored."""
    relations = context.snapshot.relations_of(scope)
    if relations is None:
        return False
    if context.forced_decision is not None:
        return context.forced_decision

    granted = granted_scopes(context)
    if None in granted:
        return True  # an allow at ROOT
    if not granted.isdisjoint(relations.scopes):
        return True  # it is a granted scope, or lies inside one
    return relations.ref in _scopes_around(context, granted)


def enterable_scopes_filter(context: AccessorContext, model: type[Model]) -> Q:
    """The rows of a model for which ``may_enter`` is true."""
    config = require_model_config(model)
    if context.forced_decision is not None:
        return ALL_ROWS if context.forced_decision else NO_ROWS

    granted = granted_scopes(context)
    if None in granted:
        return ALL_ROWS

    inside = within_scopes_filter(config, [scope for scope in granted if scope is not None])
    scopes_around = _scopes_around(context, granted)
    keys_around = [scope.key for scope in scopes_around if scope.model is config.base_model]
    return inside | pk_in(RowsWithKeys(config.model, keys_around))


def scopes_for(user: Accessor, model: type[_M]) -> QuerySet[_M]:
    """The scopes of one model that the user may enter."""
    return model._default_manager.filter(enterable_scopes_filter(AccessorContext(user), model))


def granted_scopes(context: AccessorContext) -> frozenset[RowRef | None]:
    """The scopes of the accessor's allows and groups. An allow at ROOT gives None."""
    topic = ("granted scopes", context.identity.cache_key)
    return context.snapshot.cache.get_or_read(topic, lambda: _read_granted_scopes(context))


def _read_granted_scopes(context: AccessorContext) -> frozenset[RowRef | None]:
    scopes: set[RowRef | None] = set(context.groups.scopes)

    # An allow counts unless what its conditions say about the user rules it out.
    value_sources: ValueSources = {USER: context.user_values.read, RESOURCE: UnknownRow}
    for rule, config in _current_allows(context):
        if evaluate_conditions(context.snapshot, rule, config, value_sources, optimistic=True):
            scopes.add(rule.scope)
    return frozenset(scopes)


def _current_allows(context: AccessorContext) -> Iterator[tuple[Rule, ModelConfig | None]]:
    """Each current allow that names the accessor, paired with each model it could be about.

    Conditions can be read only against a model. None stands for a check with no target.
    """
    for config in (None, *all_model_configs()):
        for rule in context.rules.from_other_sources(config):
            if not rule.deny and rule.is_current(context.now) and rule.concerns_model(config):
                yield rule, config

    if context.rules.uses_tables:
        for rule in select_distinct_allows(context.groups.principals, context.now):
            for config in _models_to_try(rule):
                yield rule, config


def _models_to_try(rule: Rule) -> Sequence[ModelConfig | None]:
    if not rule.conditions:
        return [None]  # the model makes no difference, so once is enough
    if rule.model is None:
        return [None, *all_model_configs()]
    return [get_model_config(rule.model)]


def _scopes_around(context: AccessorContext, granted: frozenset[RowRef | None]) -> set[RowRef]:
    """The granted scopes, and every scope that contains one."""
    scopes: set[RowRef] = set()
    for relations in context.snapshot.relations_at(granted).values():
        scopes |= relations.scopes
    return scopes
