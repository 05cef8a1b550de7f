"""Which rows a form, a serializer or a filter may offer for a relation."""

from __future__ import annotations

from collections.abc import Iterable

from django.db.models import Model, Q

from goiter_authz._core.actions import ADD, MANAGE_ACCESS, VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._engine.lists.rows_as_scopes import permitted_as_scopes_filter
from goiter_authz._engine.membership_filters import policy_rows_within, users_within_scopes
from goiter_authz._guards.relations import relation_named
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz.models import Group
from goiter_authz.models._references import fetch_row, unfiltered


def current_keys(instance: object, name: str) -> Iterable[object]:
    """Return the keys that a stored row has in a relation, as a subquery."""
    if not isinstance(instance, Model) or instance._state.adding:
        return ()
    relation = relation_named(instance.__class__, name)
    if relation is None:
        return ()
    return unfiltered(instance.__class__).filter(pk=instance.pk).values(f"{relation.name}__pk")


def offered_choices(
    context: AccessorContext,
    queryset: AnyQuerySet,
    model: type[Model] | None,
    name: str,
    current: Iterable[object] = (),
) -> AnyQuerySet:
    """Narrow the choices of the relation ``name`` of ``model``. The ``current`` keys always stay.

    ``model`` is None where nothing is being written, as in a list's filter.
    """
    if context.forced_decision:
        return queryset
    choice_model = queryset.model
    choice_config = get_model_config(choice_model)
    if choice_config is not None:
        offered = permitted_filter(context, VIEW, choice_model)
        offered = _with_scopes_to_add_in(context, offered, choice_config, model, name)
        if issubclass(choice_model, user_model()):
            offered |= _self_and_managed_users(context)
    elif not issubclass(choice_model, (user_model(), Group)):
        return queryset  # its rows belong to no tenant
    elif model is not None and evaluate(context, MANAGE_ACCESS, model).allowed:
        return queryset
    elif issubclass(choice_model, Group):
        offered = pk_in(policy_rows_within(Group, context.groups.tenants))
        offered |= Q(pk__in=context.groups.keys_of("group"))
    else:
        offered = users_within_scopes(context.groups.tenants, context.now)
        offered |= Q(pk=context.identity.user_key)
    return queryset.filter(offered | Q(pk__in=current))


def _with_scopes_to_add_in(
    context: AccessorContext,
    offered: Q,
    choice_config: ModelConfig,
    model: type[Model] | None,
    name: str,
) -> Q:
    """If the relation leads to a parent, also offer scopes that allow ``add`` but not ``view``."""
    if model is None or context.forced_decision is not None:
        return offered
    config = get_model_config(model)
    relation = relation_named(model, name)
    if config is None or relation is None:
        return offered
    if all(parent.path != relation.name for parent in config.parent_relations):
        return offered
    return offered | permitted_as_scopes_filter(
        context, choice_config, config, ADD, ANY_FIELD, optimistic=True
    )


def _self_and_managed_users(context: AccessorContext) -> Q:
    """A manager may pick the people of their tenant, even without ``view`` on those users."""
    managed_tenants = [
        tenant
        for tenant in context.groups.tenants
        if evaluate(context, MANAGE_ACCESS, fetch_row(tenant)).allowed
    ]
    return users_within_scopes(managed_tenants, context.now) | Q(pk=context.identity.user_key)
