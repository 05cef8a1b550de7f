"""The queryset behind ``goiter_authz.managers``, which ``NestedScope`` extends too."""

from typing import Self, TypeVar

from asgiref.sync import sync_to_async
from django.db import models

from goiter_authz._core.constants import Accessor, FieldNames, Scope
from goiter_authz.models._services import services

_M = TypeVar("_M", bound=models.Model, covariant=True)


class ScopedQuerySet(models.QuerySet[_M]):
    """A queryset that can narrow itself to what a user may act on, or to a scope."""

    def for_user(self, user: Accessor, action: str = "view", fields: FieldNames = ()) -> Self:
        """The rows that the user may do this to."""
        return self.filter(services().permitted_filter(user, action, self.model, fields))

    async def afor_user(
        self, user: Accessor, action: str = "view", fields: FieldNames = ()
    ) -> Self:
        return await sync_to_async(self.for_user)(user, action, fields)

    def in_scope(self, scope: Scope) -> Self:
        """The rows that are, or lie in, a scope. It narrows, and grants nothing."""
        return self.filter(services().in_scope_filter(self.model, scope))
