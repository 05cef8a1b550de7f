"""The public functions that ask about access. ``authz`` exports them."""

from collections.abc import Iterable
from typing import Any, TypeAlias, TypeVar

from django.db.models import Model, QuerySet

from goiter_authz._core.constants import Accessor, FieldNames, Scope
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import as_field_tuple
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.permitted_fields import allowed_fields
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.checks.shortcut import are_allowed, is_allowed
from goiter_authz._engine.explain import Decision, explain_verdict
from goiter_authz._engine.lists.can_any import is_allowed_on_any
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._engine.lists.list_users import permitted_users_filter
from goiter_authz._engine.refusals import refusal

Target: TypeAlias = Model | type[Model] | None

_ModelT = TypeVar("_ModelT", bound=Model)


def can(
    accessor: Accessor,
    action: str,
    target: Target = None,
    *,
    scope: Scope | None = None,
    fields: FieldNames = (),
) -> bool:
    """May the accessor do this action on this target?

    With a model as the target, it asks about every object of that model: in ``scope`` if one is
    given, and otherwise in every tenant. With ``fields``, each of them must be allowed.
    """
    context = AccessorContext(accessor)
    if scope is None and fields == ():
        return is_allowed(context, action, target)
    return evaluate(context, action, target, scope, fields).allowed


def require(
    accessor: Accessor,
    action: str,
    target: Target = None,
    *,
    scope: Scope | None = None,
    fields: FieldNames = (),
) -> None:
    """Like ``can``, but raises ``AccessDenied`` if the answer is no."""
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
    """May the accessor do this action on at least some objects of the model?

    Use it to decide whether to show a menu or a list page, never to guard an object.
    """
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
    model_or_queryset: "type[_ModelT] | QuerySet[_ModelT]",
    *,
    fields: FieldNames = (),
) -> "QuerySet[_ModelT]":
    """A queryset of the objects for which ``can`` is true.

    Raises ``NotListable`` if a rule cannot be turned into SQL.
    """
    if isinstance(model_or_queryset, type):
        queryset = model_or_queryset._default_manager.all()
    else:
        queryset = model_or_queryset.all()
    context = AccessorContext(accessor)
    row_filter = permitted_filter(context, action, queryset.model, as_field_tuple(fields))
    return queryset.filter(row_filter)


def permitted_fields(accessor: Accessor, action: str, obj: Model) -> frozenset[str]:
    """The names of the fields for which ``can`` is true."""
    return allowed_fields(AccessorContext(accessor), action, obj)


def who_can(action: str, obj: Target) -> "QuerySet[Any]":
    """A queryset of the users for whom ``can`` is true, superusers included."""
    # The rows are Any, so that callers can use the fields of their own user model.
    return user_model()._default_manager.filter(permitted_users_filter(action, obj))
