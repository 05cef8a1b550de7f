"""Filters for the rows that lie in a scope. They read no rules, and so grant nothing."""

from collections.abc import Collection

from django.db.models import Model, Q

from goiter_authz._core.constants import ROOT, Scope
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, key_or_none, require_model_config
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS
from goiter_authz._sql.key_sets import RowsInScopes
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz._sql.same_database import only_beside_policy
from goiter_authz.models._references import is_beside_policy, policy_location


def in_scope_filter(model: type[Model], scope: Scope) -> Q:
    """The rows of a registered model that lie in one scope, which is an object or ROOT."""
    config = require_model_config(model)
    if scope is ROOT:
        return ALL_ROWS
    if not isinstance(scope, Model):
        raise TypeError(f"A scope is a registered object or authz.ROOT, not {scope!r}.")

    scope_config = require_model_config(scope.__class__)
    scope_key = key_or_none(scope_config, scope.pk)
    if scope_key is None:
        return NO_ROWS  # nothing lies in an unsaved scope
    if not is_beside_policy(scope, policy_location()):
        return NO_ROWS
    row_filter = within_scopes_filter(config, [RowRef(scope_config.base_model, scope_key)])
    return only_beside_policy(row_filter, model)


def within_scopes_filter(config: ModelConfig, scopes: Collection[RowRef]) -> Q:
    """The rows that are one of the scopes, or lie in one at any depth."""
    return pk_in(RowsInScopes(config.model, scopes))
