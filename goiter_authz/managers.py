"""Managers and querysets for the host's registered models."""

from typing import Any, NoReturn, TypeVar

from django.db import models

from goiter_authz._core.exceptions import ScopeRequired
from goiter_authz._tenancy.current_scope import current_scope_filter
from goiter_authz.models._scoped_queryset import ScopedQuerySet

__all__ = ["ScopedManager", "ScopedQuerySet", "StrictScopedManager"]

_Model = TypeVar("_Model", bound=models.Model, covariant=True)

_ManagerFromScopedQuerySet = models.Manager.from_queryset(ScopedQuerySet)


class ScopedManager(_ManagerFromScopedQuerySet[_Model]):
    """Adds ``for_user()`` and ``in_scope()``. It hides no rows until one of them is called."""


class StrictScopedManager(ScopedManager[_Model]):
    """A manager that returns only the rows in the current scope.

    The scope is read when a queryset is evaluated, not when it is built. If there is none,
    ``ScopeRequired`` is raised. It must not be a model's default manager.
    """

    def get_queryset(self) -> ScopedQuerySet[_Model]:
        return self.unscoped().filter(current_scope_filter(self.model))

    def unscoped(self) -> ScopedQuerySet[_Model]:
        """Return the rows of every tenant, whatever the current scope is."""
        return super().get_queryset()

    def raw(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ScopeRequired("Raw SQL cannot be narrowed to a scope. Call it on unscoped().")
