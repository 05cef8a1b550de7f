"""Judges where a row is put: the scopes of a new row, and the move of a stored one.

Either needs ``add`` at the destination, which the accessor may lack (``AccessDenied``). Some
destinations are wrong whoever asks (``InvalidPlacement``).
"""

from collections.abc import Iterable

from django.core.exceptions import ValidationError
from django.db.models import Model
from django.http import HttpRequest
from django.utils.translation import gettext as _

from goiter_authz._core.actions import ADD
from goiter_authz._core.constants import FieldNames
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, all_model_configs
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import is_allowed_as_new
from goiter_authz._engine.lists.scope_filters import within_scopes_filter
from goiter_authz._engine.refusals import refusal
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._tenancy.current_scope import request_scope_for, scope_of_request
from goiter_authz.models._references import unfiltered


class InvalidPlacement(ValidationError):
    """A row may not lie where its keys say, whoever asks."""


def two_tenants_error() -> InvalidPlacement:
    return InvalidPlacement(_("This would belong to two tenants at once."), code="two_tenants")


def inside_itself_error() -> InvalidPlacement:
    return InvalidPlacement(_("This cannot be put inside itself."), code="cycle")


def group_scope_for_new_row(
    context: AccessorContext, request: HttpRequest, config: ModelConfig
) -> ObjectRelations | None:
    """Return the current scope, if a new row of a ``ViaGroup`` model should join its group."""
    via_group_models = {
        parent.config.base_model for parent in config.parent_relations if not parent.path
    }
    if not via_group_models:
        return None
    scope = context.snapshot.relations_of(scope_of_request(request))
    if scope is None or scope.ref.model not in via_group_models:
        return None
    return scope


def check_new_row(
    context: AccessorContext,
    request: HttpRequest,
    config: ModelConfig,
    obj: Model,
    *,
    fields: FieldNames,
    group_scope: ObjectRelations | None,
) -> frozenset[RowRef]:
    """Raise unless the row may be created where it lies. Return the parents that its keys name."""
    if not is_allowed_as_new(context, ADD, config, obj, group_scope, fields):
        raise refusal(context.accessor, ADD, obj)
    key_parents = _parents_named_by_keys(context, config, obj)
    all_parents = [*key_parents, group_scope] if group_scope else key_parents
    _require_one_tenant(all_parents)

    request_scope = context.snapshot.relations_of(request_scope_for(request, config.model))
    if request_scope is not None and request_scope.ref.model in config.enclosing_models:
        is_inside = any(request_scope.ref in parent.scopes for parent in all_parents)
        if not is_inside:
            raise InvalidPlacement(_("This lies outside the scope of the request."), code="outside")
    return frozenset(parent.ref for parent in key_parents)


def check_move(
    context: AccessorContext,
    config: ModelConfig,
    obj: Model,
    *,
    fields: FieldNames,
    before: ObjectRelations | None,
    approved_parents: frozenset[RowRef],
) -> frozenset[RowRef]:
    """Raise unless the row may go where its keys lead. Return the parents that they name.

    It is no move if those are the ``approved_parents``. ``before`` is None for a row that was
    created in the same block.
    """
    parents = _parents_named_by_keys(context, config, obj)
    parent_refs = frozenset(parent.ref for parent in parents)
    if parent_refs == approved_parents:
        return parent_refs
    if not is_allowed_as_new(context, ADD, config, obj, None, fields):
        raise refusal(context.accessor, ADD, obj)
    if before is not None and any(before.ref in parent.scopes for parent in parents):
        raise inside_itself_error()
    _require_one_tenant(parents)
    return parent_refs


def check_change_of_tenant(before: ObjectRelations | None, after: ObjectRelations) -> None:
    """After a save, raise if it left the row, or anything inside the row, in two tenants."""
    old_tenants = before.tenants if before else frozenset()
    if after.tenants == old_tenants:
        return
    if len(after.tenants) > 1 or _has_contents_left_behind(after, old_tenants):
        raise two_tenants_error()


def stored_parents(relations: ObjectRelations) -> frozenset[RowRef]:
    """Return the scopes that a stored row's own foreign keys lead to."""
    key_configs = {
        parent.config
        for parent in relations.config.parent_relations
        if parent.path and not parent.is_on_child_model
    }
    return frozenset(
        RowRef(config.base_model, key) for config, key in relations.parents if config in key_configs
    )


def _parents_named_by_keys(
    context: AccessorContext, config: ModelConfig, obj: Model
) -> list[ObjectRelations]:
    """Return the scopes that the instance's keys lead to. A key to a missing row is refused."""
    (parents,) = context.snapshot.placements(config, [obj])
    if None in parents:
        raise refusal(context.accessor, ADD, obj)
    return [parent for parent in parents if parent is not None]


def _require_one_tenant(parents: Iterable[ObjectRelations]) -> None:
    tenants: set[RowRef] = set()
    for parent in parents:
        tenants.update(parent.outermost)
    if len(tenants) > 1:
        raise two_tenants_error()


def _has_contents_left_behind(moved: ObjectRelations, old_tenants: frozenset[RowRef]) -> bool:
    """Does something in a moved scope still lie, by another key, in a tenant that it left?"""
    left_tenants = old_tenants - moved.scopes
    if not left_tenants:
        return False
    for config in all_model_configs():
        if not config.has_parallel_scopes or moved.ref.model not in config.enclosing_models:
            continue
        in_moved_scope = within_scopes_filter(config, [moved.ref])
        in_left_tenant = within_scopes_filter(config, left_tenants)
        if unfiltered(config.model).filter(in_moved_scope, in_left_tenant).exists():
            return True
    return False
