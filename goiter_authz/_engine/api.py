"""The questions, as callers ask them."""

from collections.abc import Iterable
from typing import Any, TypeAlias, TypeVar

from django.db.models import Model, QuerySet
from django.utils.translation import gettext as _

from goiter_authz._core.constants import Accessor, FieldNames, Scope
from goiter_authz._core.exceptions import AccessDenied
from goiter_authz._core.user_model import user_model
from goiter_authz._engine import explain as explaining
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.checks import evaluate as check
from goiter_authz._engine.checks.requirements import given_fields
from goiter_authz._engine.explain import Decision
from goiter_authz._engine.lists import list_objects as lists
from goiter_authz._engine.lists import list_users as who
from goiter_authz._tenancy import entering
from goiter_authz.signals import access_denied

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
        return check.is_allowed(Inquiry(accessor), action, target)
    return check.judge(Inquiry(accessor), action, target, scope, fields).allowed


def require(
    accessor: Accessor,
    action: str,
    target: Target = None,
    *,
    scope: Scope | None = None,
    fields: FieldNames = (),
) -> None:
    """Like ``can``, but a no raises ``AccessDenied``."""
    inquiry = Inquiry(accessor)
    verdict = check.judge(inquiry, action, target, scope, fields)
    if not verdict.allowed:
        decision = explaining.explain(inquiry, verdict, action, target, scope)
        raise denied(accessor, action, target, decision)


def announce_refusal(accessor: object, action: object, target: object) -> None:
    access_denied.send(AccessDenied, accessor=accessor, action=action, target=target)


def denied(
    accessor: object, action: object, target: object, decision: Decision | None = None
) -> AccessDenied:
    announce_refusal(accessor, action, target)
    # Error pages show the message, so it names nothing.
    return AccessDenied(_("You do not have permission to do this."), decision=decision)


def explain(
    accessor: Accessor,
    action: str,
    target: Target = None,
    *,
    scope: Scope | None = None,
    fields: FieldNames = (),
) -> Decision:
    """The answer of ``can``, with the rule that gave it and the paths to that rule."""
    inquiry = Inquiry(accessor)
    verdict = check.judge(inquiry, action, target, scope, fields)
    return explaining.explain(inquiry, verdict, action, target, scope)


def can_any(
    accessor: Accessor, action: str, model: type[Model], *, scope: Scope | None = None
) -> bool:
    """May the accessor do this to some such object? A gate for menus, never for an object."""
    return lists.can_any(Inquiry(accessor), action, model, scope)


def can_each(accessor: Accessor, action: str, objects: Iterable[Model]) -> list[bool]:
    """``can`` for each object, in a fixed number of queries."""
    return check.each_allowed(Inquiry(accessor), action, list(objects))


def prefetch(accessor: Accessor, objects: Iterable[Model]) -> None:
    """Read ahead, so that later checks on these objects in this request make no query."""
    check.load(Inquiry(accessor), list(objects))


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
    test = lists.permitted(Inquiry(accessor), action, queryset.model, given_fields(fields))
    return queryset.filter(test)


def permitted_fields(accessor: Accessor, action: str, obj: Model) -> frozenset[str]:
    """The names of the fields for which ``can`` is true."""
    return check.permitted_fields(Inquiry(accessor), action, obj)


def who_can(action: str, obj: Target) -> "QuerySet[Any]":
    """The users for whom ``can`` is true, superusers included."""
    return user_model()._default_manager.filter(who.who_can(action, obj))


def scopes_for(user: Accessor, model: type[_M]) -> "QuerySet[_M]":
    """The scopes of one model that the user may enter."""
    return model._default_manager.filter(entering.enterable(Inquiry(user), model))
