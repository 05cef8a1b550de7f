"""The questions, as callers ask them."""

from collections.abc import Iterable
from typing import Any, TypeAlias, TypeVar

from django.db.models import Model, QuerySet

from goiter_authz._core.constants import Accessor, FieldNames, Scope
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import as_field_tuple
from goiter_authz._engine.checks.evaluate import allowed_fields, evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.checks.shortcut import are_allowed, is_allowed
from goiter_authz._engine.explain import Decision, explain_verdict
from goiter_authz._engine.lists.list_objects import is_allowed_on_any, permitted_filter
from goiter_authz._engine.lists.list_users import permitted_users_filter
from goiter_authz._engine.refusals import refusal

Target: TypeAlias = Model | type[Model] | None

_M = TypeVar("_M", bound=Model)


def can(
    accessor: Accessor,
    action: str,
    target: Target = None,
    *,
    scope: Scope | None = None,
    fields: FieldNames = (),
) -> bool:
    """May the accessor do this? With a model as target: to every one of them, in ``scope``."""
    if scope is None and fields == ():
        return is_allowed(AccessorContext(accessor), action, target)
    return evaluate(AccessorContext(accessor), action, target, scope, fields).allowed


def require(
    accessor: Accessor,
    action: str,
    target: Target = None,
    *,
    scope: Scope | None = None,
    fields: FieldNames = (),
) -> None:
    """Like ``can``, but a no raises ``AccessDenied``."""
    context = AccessorContext(accessor)
    verdict = evaluate(context, action, target, scope, fields)
    if not verdict.allowed:
        decision = explain_verdict(context, verdict, action, target, scope)
        raise refusal(accessor, action, target, decision)


def explain(
    accessor: Accessor,
    action: str,
    target: Target = None,
    *,
    scope: Scope | None = None,
    fields: FieldNames = (),
) -> Decision:
    """The answer of ``can``, with the rule that gave it and the paths to that rule."""
    context = AccessorContext(accessor)
    verdict = evaluate(context, action, target, scope, fields)
    return explain_verdict(context, verdict, action, target, scope)


def can_any(
    accessor: Accessor, action: str, model: type[Model], *, scope: Scope | None = None
) -> bool:
    """May the accessor do this to some such object? A gate for menus, never for an object."""
    return is_allowed_on_any(AccessorContext(accessor), action, model, scope)


def can_each(accessor: Accessor, action: str, objects: Iterable[Model]) -> list[bool]:
    """``can`` for each object, in a fixed number of queries."""
    return are_allowed(AccessorContext(accessor), action, list(objects))


def prefetch(accessor: Accessor, objects: Iterable[Model]) -> None:
    """Read ahead, so that later checks on these objects in this request make no query."""
    prefetch_objects(AccessorContext(accessor), list(objects))


def permitted(
    accessor: Accessor,
    action: str,
    model_or_queryset: "type[_M] | QuerySet[_M]",
    *,
    fields: FieldNames = (),
) -> "QuerySet[_M]":
    """The objects for which ``can`` is true."""
    source: Any = model_or_queryset
    queryset: QuerySet[_M] = getattr(source, "_default_manager", source).all()
    test = permitted_filter(
        AccessorContext(accessor), action, queryset.model, as_field_tuple(fields)
    )
    return queryset.filter(test)


def permitted_fields(accessor: Accessor, action: str, obj: Model) -> frozenset[str]:
    """The names of the fields for which ``can`` is true."""
    return allowed_fields(AccessorContext(accessor), action, obj)


def who_can(action: str, obj: Target) -> "QuerySet[Any]":
    """The users for whom ``can`` is true, superusers included."""
    return user_model()._default_manager.filter(permitted_users_filter(action, obj))
