"""Querysets that know who may see their rows."""

from typing import Any, NoReturn, TypeVar

from django.db import models

from goiter_authz._core.exceptions import ScopeRequired
from goiter_authz._tenancy.current_scope import current_scope_filter
from goiter_authz.models._scoped_queryset import ScopedQuerySet

__all__ = ["ScopedManager", "ScopedQuerySet", "StrictScopedManager"]

_M = TypeVar("_M", bound=models.Model, covariant=True)


_Manager = models.Manager.from_queryset(ScopedQuerySet)


class ScopedManager(_Manager[_M]):
    pass


class StrictScopedManager(ScopedManager[_M]):
    """Its querysets narrow to the current scope when they run, or raise ``ScopeRequired``."""

    def get_queryset(self) -> ScopedQuerySet[_M]:
        return self.unscoped().filter(current_scope_filter(self.model))

    def unscoped(self) -> ScopedQuerySet[_M]:
        """Every tenant's rows."""
        return super().get_queryset()

    def raw(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ScopeRequired("Raw SQL cannot be narrowed to a scope. Call it on unscoped().")
