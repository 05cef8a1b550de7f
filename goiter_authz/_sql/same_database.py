"""Keeps a list from running in another database or schema than the one whose rules built it.

A queryset is lazy, and its filter already holds the accessor's groups and rules. Anywhere else,
the keys in that filter would name other rows.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NoReturn

from django.core.exceptions import FullResultSet
from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import BooleanField, Expression, Model, Q
from django.db.models.expressions import BaseExpression

from goiter_authz._core.exceptions import NotListable
from goiter_authz._databases.replicas import is_replica
from goiter_authz._databases.schemas import current_schema, has_policy_in_schema, tenant_app_labels
from goiter_authz._sql.filters import NO_ROWS
from goiter_authz.models._references import Location, describe_location, policy_location

if TYPE_CHECKING:
    from django.db.models.sql.compiler import SQLCompiler


def only_beside_policy(row_filter: Q, model: type[Model]) -> Q:
    """The same filter, but it raises NotListable if it is run away from the present policy."""
    has_one_location = len(connections.settings) == 1 and not tenant_app_labels()
    if has_one_location or row_filter is NO_ROWS:
        return row_filter
    return Q(_RunsAt(policy_location(), model)) & row_filter


class _RunsAt(Expression):
    """A condition that adds nothing to the SQL. It only looks at the connection."""

    def __init__(self, location: Location, model: type[Model]) -> None:
        super().__init__(output_field=BooleanField())
        self.location = location
        self.model = model

    def get_group_by_cols(self) -> list[BaseExpression]:
        return []

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> NoReturn:
        policy_alias, policy_schema = self.location
        alias = connection.alias
        schema = current_schema(alias)
        label = self.model._meta.label

        is_same_database = alias == policy_alias or is_replica(alias, policy_alias, self.model)
        if not is_same_database or schema != policy_schema:
            raise NotListable(
                f"This list of {label} was built from the rules in "
                f"{describe_location(self.location)}, but is run in "
                f"{describe_location((alias, schema))}. Build it where it will run. If that is a "
                f"replica, give it the setting 'TEST': {{'MIRROR': {policy_alias!r}}}."
            )
        if not has_policy_in_schema(self.model, schema):
            raise NotListable(
                f"There is no policy for {label} in {describe_location(self.location)}. "
                "Add 'goiter_authz' to TENANT_APPS."
            )
        raise FullResultSet
