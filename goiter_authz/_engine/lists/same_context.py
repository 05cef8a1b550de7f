"""Keeps a list from running in another context than the one that it was built in.

A queryset is lazy, and its filter already holds what the conditions made of the context's values.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NoReturn

from django.core.exceptions import FullResultSet
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import BooleanField, Expression, Q
from django.db.models.expressions import BaseExpression
from django.utils import timezone

from goiter_authz._core.exceptions import NotListable
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.snapshot.request_context import present_value
from goiter_authz._languages.conditions.context_names import CLOCK_TYPES

if TYPE_CHECKING:
    from django.db.models.sql.compiler import SQLCompiler


def only_in_same_context(row_filter: Q, snapshot: Snapshot) -> Q:
    """The same filter, but it raises NotListable if it runs once a value that it used differs."""
    reader = snapshot.context
    if not reader.used:
        return row_filter
    values = tuple(item for item in reader.used.items() if item[0] not in CLOCK_TYPES)
    zone_name = None if reader.time_zone is None else str(reader.time_zone)
    return Q(_RunsWith(values, zone_name)) & row_filter


class _RunsWith(Expression):
    """A condition that adds nothing to the SQL. It only looks at the context."""

    def __init__(self, values: tuple[tuple[str, object], ...], zone_name: str | None) -> None:
        super().__init__(output_field=BooleanField())
        self.values = values
        self.zone_name = zone_name

    def get_group_by_cols(self) -> list[BaseExpression]:
        return []

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> NoReturn:
        for name, value in self.values:
            if present_value(name) != value:
                _refuse(f"value of context::{name}")
        if self.zone_name not in (None, str(timezone.get_current_timezone())):
            _refuse("time zone")
        raise FullResultSet


def _refuse(what: str) -> NoReturn:
    raise NotListable(
        f"This list was built with one {what}, but is run with another. Evaluate it in the "
        "block or the request that built it, or build it where it will run."
    )
