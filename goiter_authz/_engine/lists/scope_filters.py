"""TODO."""

from collections.abc import Collection

from django.db.models import Model, Q

from goiter_authz._core.constants import ROOT, Scope
from goiter_authz._core.keys import RowRef
from goiter_authz._core.registry import ModelConfig, key_or_none, require_model_config
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS
from goiter_authz._sql.key_sets import RowsInScopes
from goiter_authz._sql.key_subquery import pk_in


def in_scope_filter(model: type[Model], scope: Scope) -> Q:
    config = require_model_config(model)
    if scope is ROOT:
        return ALL_ROWS
    if not isinstance(scope, Model):
        raise TypeError(f"A scope is a registered object or authz.ROOT, not {scope!r}.")
    outer = require_model_config(scope.__class__)
    if (key := key_or_none(outer, scope.pk)) is None:
        return NO_ROWS
    return within_scopes_filter(config, [RowRef(outer.base_model, key)])


def within_scopes_filter(config: ModelConfig, scopes: Collection[RowRef]) -> Q:
    return pk_in(RowsInScopes(config.model, scopes))
