"""Querysets that know who may see their rows."""

from typing import Any, NoReturn, Self, TypeVar

from asgiref.sync import sync_to_async
from django.db import models

from goiter_authz._core.constants import Accessor, FieldNames, Scope
from goiter_authz._core.exceptions import ScopeRequired
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.checks.requirements import given_fields
from goiter_authz._engine.lists import list_objects as lists
from goiter_authz._tenancy import current_scope as current

__all__ = ["ScopedManager", "ScopedQuerySet", "StrictScopedManager"]

_M = TypeVar("_M", bound=models.Model, covariant=True)


class ScopedQuerySet(models.QuerySet[_M]):
    def for_user(self, user: Accessor, action: str = "view", fields: FieldNames = ()) -> Self:
        """The rows that the user may do this to."""
        return self.filter(lists.permitted(Inquiry(user), action, self.model, given_fields(fields)))

    async def afor_user(
        self, user: Accessor, action: str = "view", fields: FieldNames = ()
    ) -> Self:
        return await sync_to_async(self.for_user)(user, action, fields)

    def in_scope(self, scope: Scope) -> Self:
        """The rows that are, or lie in, a scope. It narrows, and grants nothing."""
        return self.filter(lists.in_scope(self.model, scope))


_Manager = models.Manager.from_queryset(ScopedQuerySet)


class ScopedManager(_Manager[_M]):
    pass


class StrictScopedManager(ScopedManager[_M]):
    """Its querysets narrow to the current scope when they run, or raise ``ScopeRequired``."""

    def get_queryset(self) -> ScopedQuerySet[_M]:
        return self.unscoped().filter(current.strictly(self.model))

    def unscoped(self) -> ScopedQuerySet[_M]:
        """Every tenant's rows."""
        return super().get_queryset()

    def raw(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ScopeRequired("Raw SQL cannot be narrowed to a scope. Call it on unscoped().")
