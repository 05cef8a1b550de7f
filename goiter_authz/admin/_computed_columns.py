"""Keeps a column that is a function, a method or a property from printing hidden rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from django.contrib.admin.utils import label_for_field, lookup_field
from django.contrib.admin.views.main import ChangeList
from django.core.exceptions import FieldDoesNotExist
from django.db.models import Model
from django.utils.translation import gettext as _

from goiter_authz._guards.read_guard import ReadGuard
from goiter_authz._guards.reads.observer import Observation
from goiter_authz._guards.relations import field_behind_attribute, relation_named

# These show no field but what names the row.
NAMING_COLUMNS = ("__str__", "action_checkbox", "tree_actions", "indented_title")
# What Django reads from a column's function, as admin.display() sets it.
_DISPLAY_OPTIONS = ("admin_order_field", "boolean", "empty_value_display")


def is_computed(model: type[Model], column: object, model_admin: object) -> bool:
    """Does printing this column run code of the host's?"""
    if not isinstance(column, str):
        return callable(column)
    if column in NAMING_COLUMNS:
        return False
    if column != "pk" and hasattr(model_admin, column) and not _is_field(model, column):
        return True
    for name in column.split("__"):
        relation: Any = relation_named(model, name)
        if relation is None:
            return hasattr(model, name) and field_behind_attribute(model, name) is None
        model = relation.related_model
    return False


def _is_field(model: type[Model], name: str) -> bool:
    try:
        return bool(model._meta.get_field(name).concrete)
    except FieldDoesNotExist:
        return False


def _observe(guard: ReadGuard, row: Model, column: Any, model_admin: Any) -> Observation:
    return guard.observer.observe(row, lambda: lookup_field(column, row, model_admin)[2])


def computes_nothing_hidden(
    guard: ReadGuard, rows: Sequence[Model], column: object, model_admin: object
) -> bool:
    """Run a column on each of the rows, to see whether it may be printed on all of them."""
    observations = [
        _observe(guard, row, column, model_admin)
        for row in rows
        if is_computed(type(row), column, model_admin)
    ]
    return guard.may_print_results(observations)


def guard_computed_columns(guard: ReadGuard, changelist: ChangeList) -> None:
    """Put a stand-in in the place of each computed column of a list."""
    stand_ins = {
        column: _ListColumn(guard, changelist, column).stand_in()
        for column in changelist.list_display
        if is_computed(changelist.model, column, changelist.model_admin)
    }
    if not stand_ins:
        return
    for name in ("list_display", "list_display_links", "sortable_by"):
        columns: Iterable[Any] | None = getattr(changelist, name)
        if columns:
            setattr(changelist, name, [stand_ins.get(column, column) for column in columns])


class _ListColumn:
    """Computes a page's cells when the first is printed: each once, and all checked together."""

    def __init__(self, guard: ReadGuard, changelist: ChangeList, column: Any) -> None:
        self.guard = guard
        self.changelist = changelist
        self.column = column
        self.is_boolean = False
        self._cells: dict[int, tuple[Model, Observation]] = {}  # by id()

    def stand_in(self) -> Callable[[Model], object]:
        changelist = self.changelist
        label, source = label_for_field(
            self.column, changelist.model, changelist.model_admin, return_attr=True
        )
        cell: Any = partial(self._cell)
        cell.__name__ = getattr(self.column, "__name__", str(self.column))
        cell.short_description = label
        if isinstance(self.column, str) and "__" in self.column:
            cell.admin_order_field = self.column
        for holder in (source, getattr(source, "fget", None)):
            for option in _DISPLAY_OPTIONS:
                if hasattr(holder, option):
                    setattr(cell, option, getattr(holder, option))
        self.is_boolean = getattr(cell, "boolean", False)
        return cell  # type: ignore[no-any-return]

    def _cell(self, row: Model) -> object:
        if not self._cells:
            self._compute(self.changelist.result_list)
        if id(row) not in self._cells:
            self._compute([row])
        _row, observation = self._cells[id(row)]
        if self.guard.may_print_results([observation]):
            return observation.result()
        return None if self.is_boolean else _("(not shown)")

    def _compute(self, rows: Iterable[Model]) -> None:
        observations = []
        for row in rows:
            observation = _observe(self.guard, row, self.column, self.changelist.model_admin)
            self._cells[id(row)] = (row, observation)
            observations.append(observation)
        self.guard.observer.read_ahead(observations)
        self.guard.read_ahead([observation.value for observation in observations], ())
