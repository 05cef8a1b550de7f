"""Which scopes may this accessor enter? Entering grants nothing."""

from collections.abc import Iterator
from typing import TypeVar

from django.db.models import Model, Q, QuerySet

from goiter_authz._core.constants import Accessor
from goiter_authz._core.keys import RowRef
from goiter_authz._core.registry import (
    ModelConfig,
    all_model_configs,
    get_model_config,
    require_model_config,
)
from goiter_authz._core.rule import Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.lists.scope_filters import within_scopes_filter
from goiter_authz._engine.rules.conditions import UnknownRow, ValueSource, evaluate_conditions
from goiter_authz._languages.conditions.paths import RESOURCE, USER
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS
from goiter_authz._sql.key_sets import RowsWithKeys
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz._sql.stored_rules import select_distinct_allows

_M = TypeVar("_M", bound=Model)


def granted_scopes(context: AccessorContext) -> frozenset[RowRef | None]:
    """The scopes of the accessor's allows (None is ROOT), and of their groups in tenants."""

    def read() -> frozenset[RowRef | None]:
        sides: dict[str, ValueSource] = {USER: context.user_values.read, RESOURCE: UnknownRow}
        return context.groups.scopes | {
            rule.scope
            for rule, config in _allows(context)
            if evaluate_conditions(context.snapshot, rule, config, sides, optimistic=True)
        }

    return context.snapshot.cache.get_or_read(("footholds", context.identity.cache_key), read)


def _allows(context: AccessorContext) -> Iterator[tuple[Rule, ModelConfig | None]]:
    """Each current allow that names the accessor, beside each model that it could be about."""
    for config in (None, *all_model_configs()):
        for rule in context.rules.outside_tables(config):
            if not rule.deny and rule.is_current(context.now) and rule.concerns_model(config):
                yield rule, config
    for rule in (
        select_distinct_allows(context.groups.principals, context.now)
        if context.rules.uses_tables
        else ()
    ):
        about = (
            (None, *all_model_configs()) if rule.model is None else [get_model_config(rule.model)]
        )
        yield from ((rule, config) for config in (about if rule.conditions else [None]))


def _around(context: AccessorContext) -> set[RowRef]:
    return {
        ref
        for relations in context.snapshot.relations_at(granted_scopes(context)).values()
        for ref in relations.scopes
    }


def may_enter(context: AccessorContext, scope: Model) -> bool:
    if not (relations := context.snapshot.relations_of(scope)):
        return False
    if context.forced_decision is not None:
        return context.forced_decision
    return not granted_scopes(context).isdisjoint(
        {None, *relations.scopes}
    ) or relations.ref in _around(context)


def enterable_scopes_filter(context: AccessorContext, model: type[Model]) -> Q:
    config = require_model_config(model)
    if context.forced_decision is False:
        return NO_ROWS
    if context.forced_decision or None in granted_scopes(context):
        return ALL_ROWS
    keys = [ref.key for ref in _around(context) if ref.model is config.base_model]
    inside = within_scopes_filter(config, [ref for ref in granted_scopes(context) if ref])
    return inside | pk_in(RowsWithKeys(config.model, keys))


def scopes_for(user: Accessor, model: type[_M]) -> "QuerySet[_M]":
    """The scopes of one model that the user may enter."""
    return model._default_manager.filter(enterable_scopes_filter(AccessorContext(user), model))
