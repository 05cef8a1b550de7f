"""The queryset behind ``goiter_authz.managers``, which ``NestedScope`` extends too."""

from typing import Self, TypeVar

from asgiref.sync import sync_to_async
from django.db import models

from goiter_authz._core.constants import Accessor, FieldNames, Scope
from goiter_authz.models._services import services

_Model = TypeVar("_Model", bound=models.Model, covariant=True)


class ScopedQuerySet(models.QuerySet[_Model]):
    """A queryset that can narrow itself to what a user may act on, or to a scope."""

    def for_user(self, user: Accessor, action: str = "view", fields: FieldNames = ()) -> Self:
        """Return the rows on which the user may do the action, or do it to the given fields.

        Raise ``NotListable`` if a rule cannot be turned into SQL.
        """
        return self.filter(services().permitted_filter(user, action, self.model, fields))

    async def afor_user(
        self, user: Accessor, action: str = "view", fields: FieldNames = ()
    ) -> Self:
        return await sync_to_async(self.for_user)(user, action, fields)

    def in_scope(self, scope: Scope) -> Self:
        """Return the rows that are the scope or lie in it. This checks nobody's access."""
        return self.filter(services().in_scope_filter(self.model, scope))
