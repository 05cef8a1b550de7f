"""Guards for plain Django views."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from django.contrib.auth.mixins import AccessMixin
from django.db.models import Model
from django.views.generic import View

from goiter_authz._core.constants import FieldNames
from goiter_authz._guards.attachment import attached
from goiter_authz._guards.method_wrapping import classes_before, wrap_method
from goiter_authz.views._function_guard import FunctionViewGuard
from goiter_authz.views._generic_guard import GenericViewGuard, guarded_dispatch

__all__ = ["AuthzViewMixin", "permission_required"]

_F = TypeVar("_F", bound=Callable[..., Any])


class AuthzViewMixin(AccessMixin):
    """For the generic list, detail, create, update and delete views."""

    authz_action: str | None = None
    """What to check, in place of the action that the kind of view implies."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if View in classes_before(AuthzViewMixin, cls):
            raise TypeError(f"List AuthzViewMixin before the view class in {cls.__name__}.")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        wrap_method(self, "dispatch", partial(guarded_dispatch, self))

    def get_queryset(self) -> Any:
        """A handler that calls ``super().get_queryset()`` goes past the wrapper on the instance."""
        queryset = super().get_queryset()  # type: ignore[misc]
        guard = attached(self, GenericViewGuard)
        return queryset if guard is None else guard.narrow_once(queryset)


def permission_required(
    action: str,
    target: type[Model] | Callable[..., Any] | None = None,
    *,
    url_kwarg: str = "pk",
    lookup_field: str = "pk",
    fields: FieldNames = (),
    login_url: str | None = None,
) -> Callable[[_F], _F]:
    """Guard a sync or async function view.

    ``target`` is a model whose row the URL names, a function of the view's arguments, or None.
    """
    guard = FunctionViewGuard(action, target, url_kwarg, lookup_field, fields, login_url)

    def decorator(view: _F) -> _F:
        return cast(_F, guard.decorate(view))

    return decorator
