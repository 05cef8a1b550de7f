"""Keeps the ``str()`` of a row from printing a field that its reader may not view.

Code that prints a row is handed a stand-in for it. The row itself is never altered, so its own
methods, ``save()`` among them, still get its real name from ``str(self)``.
"""

from collections.abc import Iterable
from functools import partial
from typing import TypeVar, cast

from django.db.models import Model, QuerySet
from django.utils.functional import SimpleLazyObject

from goiter_authz._core.actions import VIEW
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.permitted_fields import allowed_fields
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.wording.reader_names import is_named_by
from goiter_authz._guards.labels import anonymous_label
from goiter_authz._guards.read_guard import ReadGuard

_Value = TypeVar("_Value")


class _StandIn(SimpleLazyObject):  # type: ignore[type-arg]
    """Passes for its row in everything but its name."""

    def __str__(self) -> str:
        return anonymous_label(cast(Model, self))

    def __repr__(self) -> str:
        return f"<{self}>"


def real_row(value: _Value) -> _Value:
    """Return the row behind a stand-in, and anything else as it is."""
    if type(value) is _StandIn:
        return cast(_Value, value._setupfunc())  # type: ignore[attr-defined]  # not in the stubs
    return value


def printable_row(context: AccessorContext, row: Model) -> Model:
    """Return the row if its ``str()`` may be printed, or else a stand-in."""
    return printable_rows(context, [row])[0]


def printable_rows(context: AccessorContext, rows: Iterable[Model]) -> list[Model]:
    """``printable_row()`` for many rows, in a fixed number of queries."""
    rows = [real_row(row) for row in rows]
    if context.forced_decision:
        return rows
    guard = ReadGuard(context, calls_methods=False)
    prefetch_objects(context, rows)
    partly_hidden = [row for row in rows if not guard.may_view(row)]
    # A name can also be made of related rows, which the observer sees being read.
    observations = {}
    for row in partly_hidden:
        readable_fields = allowed_fields(context, VIEW, row)
        if readable_fields and is_named_by(row, readable_fields):
            observations[id(row)] = guard.observer.observe(row, partial(str, row))
    guard.observer.read_ahead(list(observations.values()))

    stand_ins = {}
    for row in partly_hidden:
        observation = observations.get(id(row))
        if observation is None or not guard.may_print_results([observation]):
            stand_ins[id(row)] = _stand_in_for(row)
    return [stand_ins.get(id(row), row) for row in rows]


def with_printable_rows(context: AccessorContext, rows: Iterable[Model]) -> Iterable[Model]:
    """The same, but a queryset stays one. Querysets that are derived from it give real rows."""
    if context.forced_decision:
        return rows
    printable = printable_rows(context, rows)
    if not isinstance(rows, QuerySet):
        return printable
    rows._result_cache = printable
    return rows


def _stand_in_for(row: Model) -> Model:
    return cast(Model, _StandIn(lambda: row))
