"""Guards django-import-export, whose resources find their rows without asking the admin.

The package is never imported here: an admin that lacks its methods is left as it is.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from django.db.models import Model
from django.http import HttpRequest
from django.utils.translation import gettext as _

from goiter_authz._core.actions import VIEW
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.refusals import refusal
from goiter_authz._guards.form_choices import hidden_members
from goiter_authz._guards.forms import table_behind
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.object_access import (
    ObjectAccess,
    is_guarded_row,
    narrow_queryset,
    object_access,
)
from goiter_authz._guards.read_guard import ReadGuard
from goiter_authz._guards.relation_choices import current_keys, offered_choices
from goiter_authz._guards.relations import related_model, relation_named
from goiter_authz._guards.type_aliases import AnyModelAdmin, AnyQuerySet, Relation
from goiter_authz._guards.writes.blocks import guard_writes
from goiter_authz.admin._columns import (
    Path,
    may_print_on_list,
    may_print_on_rows,
    model_at_end,
    related_paths,
)
from goiter_authz.admin._computed_columns import is_computed
from goiter_authz.models._references import unfiltered

# The package's Resource and Field.
Resource: TypeAlias = Any
Column: TypeAlias = Any


def guard_import_export(model_admin: AnyModelAdmin) -> None:
    wrap_method(model_admin, "choose_import_resource_class", partial(_guarded_class, _ImportGuard))
    wrap_method(model_admin, "choose_export_resource_class", partial(_guarded_class, _ExportGuard))


def _guarded_class(
    guard_class: type[_ImportGuard | _ExportGuard],
    original: Callable[..., type],
    form: object,
    request: HttpRequest,
) -> Callable[..., Resource]:
    """The package only ever calls the class, so a function can stand in for it."""
    resource_class = original(form, request)

    def make_resource(**kwargs: object) -> Resource:
        resource = resource_class(**kwargs)
        if not AccessorContext(request.user).forced_decision:
            guard_class(request, resource).install()
        return resource

    return make_resource


def _paths_of(model: type[Model], column: Column) -> list[Path]:
    """Return the paths by which a column prints other rows than its own."""
    if not column.attribute:
        return []
    path = column.attribute.split("__")
    relation = relation_named(model, path[0])
    if relation is not None and path[0] != getattr(relation, "attname", None):
        path[0] = relation.name  # a reverse relation has another name in queries
    is_keyed = hasattr(column.widget, "field") and model_at_end(model, path) is not None
    if is_keyed and not getattr(column.widget, "use_natural_foreign_keys", False):
        path += column.widget.field.split("__")
    return related_paths(model, "__".join(path))


def _is_computed(resource: Resource, model: type[Model], column: Column) -> bool:
    dehydrate = column.get_dehydrate_method(resource.get_field_name(column))
    if callable(dehydrate) or hasattr(resource, dehydrate):
        return True
    return is_computed(model, column.attribute, None)


class _ExportGuard:
    """Exports only rows that may be viewed in full, and empties a column that reads hidden rows."""

    def __init__(self, request: HttpRequest, resource: Resource) -> None:
        self.request = request
        self.resource = resource
        self.hidden_columns: list[Column] = []
        self.computed_columns: list[Column] = []
        self._row: Model | None = None
        self._read_guard = ReadGuard(AccessorContext(request.user), calls_methods=False)

    def install(self) -> None:
        wrap_method(self.resource, "filter_export", self._filter_export)
        wrap_method(self.resource, "export_field", self._export_field)

    def _filter_export(
        self, original: Callable[..., AnyQuerySet], rows: AnyQuerySet, **kwargs: object
    ) -> AnyQuerySet:
        rows = original(rows, **kwargs)
        if is_registered(rows.model):
            rows = narrow_queryset(self.request, rows, {VIEW: ()})
        context = AccessorContext(self.request.user)
        for name, column in self.resource.fields.items():
            paths = _paths_of(rows.model, column)
            dehydrate = column.get_dehydrate_method(name)
            paths += related_paths(rows.model, dehydrate, self.resource)
            if not may_print_on_list(context, rows, paths):
                self.hidden_columns.append(column)
            if _is_computed(self.resource, rows.model, column):
                self.computed_columns.append(column)
        return rows

    def _export_field(
        self, original: Callable[..., object], column: Column, instance: Model, **kwargs: Any
    ) -> object:
        if column in self.hidden_columns:
            return ""
        export = partial(original, column, instance, **kwargs)
        if column not in self.computed_columns:
            return export()
        if instance is not self._row:  # a guard keeps its rows, and an export can be long
            self._row = instance
            self._read_guard = ReadGuard(self._read_guard.context, calls_methods=False)
        return _computed_cell(self._read_guard, instance, export)


def _computed_cell(read_guard: ReadGuard, row: Model, export: Callable[[], object]) -> object:
    observation = read_guard.observer.observe(row, export)
    value = observation.result()
    return value if read_guard.may_print_results([observation]) else ""


class _ImportGuard:
    """Refuses a file that names a hidden row, and keeps its relations to a form's choices."""

    def __init__(self, request: HttpRequest, resource: Resource) -> None:
        self.request = request
        self.resource = resource
        self.hidden_row: Model | None = None

    def install(self) -> None:
        wrap_method(self.resource, "import_data_inner", self._import_data_inner)
        wrap_method(self.resource, "get_or_init_instance", self._get_or_init_instance)
        wrap_method(self.resource, "import_field", self._import_field)
        wrap_method(self.resource, "export_field", self._preview_computed)
        for column in self.resource.fields.values():
            wrap_method(column, "export", partial(self._preview, column))

    def _import_data_inner(
        self, original: Callable[..., object], *args: Any, **kwargs: Any
    ) -> object:
        """This block ends before a dry run is rolled back, while the new rows still exist."""
        model = self.resource._meta.model
        models = [model]
        for column in self.resource.fields.values():
            models.append(table_behind(relation_named(model, column.attribute or "")))
        with guard_writes(self.request, [model for model in models if model is not None]):
            result = original(*args, **kwargs)
            if self.hidden_row is not None:  # the package catches what is raised for one row
                raise refusal(self.request.user, VIEW, self.hidden_row)
            return result

    def _get_or_init_instance(
        self, original: Callable[..., tuple[Model, bool]], *args: Any, **kwargs: Any
    ) -> tuple[Model, bool]:
        row, is_new = original(*args, **kwargs)
        if is_new or not is_guarded_row(row):
            return row, is_new
        context = AccessorContext(self.request.user)
        access = object_access(context, self.request, row, None, view_fields=(), action_fields=())
        if access is not ObjectAccess.ALLOWED:
            self.hidden_row = row
            raise LookupError
        return row, is_new

    def _import_field(
        self, original: Callable[..., None], column: Column, row: Model, *args: Any, **kwargs: Any
    ) -> None:
        relation = relation_named(type(row), column.attribute or "")
        if relation is not None:
            column = copy.copy(column)
            wrap_method(column, "clean", partial(self._clean, row, column.attribute, relation))
        original(column, row, *args, **kwargs)

    def _clean(
        self,
        row: Model,
        name: str,
        relation: Relation,
        original: Callable[..., Any],
        *args: Any,
        **kwargs: Any,
    ) -> object:
        value = original(*args, **kwargs)
        if value is None:
            return None
        is_many = relation.many_to_many or relation.one_to_many
        chosen = list(value) if is_many else [value]
        keys = {getattr(choice, "pk", choice) for choice in chosen}

        context = AccessorContext(self.request.user)
        choices = unfiltered(related_model(relation)).filter(pk__in=keys)
        offered = offered_choices(context, choices, type(row), name, current_keys(row, name))
        if offered.count() != len(keys):
            raise ValueError(_("This is not one of the available choices."))
        if is_many:
            return chosen + hidden_members(context, row, name, choices.model)
        return value

    def _preview_computed(
        self, original: Callable[..., object], column: Column, instance: Model | None, **kwargs: Any
    ) -> object:
        export = partial(original, column, instance, **kwargs)
        if instance is None or not _is_computed(self.resource, type(instance), column):
            return export()
        read_guard = ReadGuard(AccessorContext(self.request.user), calls_methods=False)
        return _computed_cell(read_guard, instance, export)

    def _preview(
        self, column: Column, original: Callable[..., object], row: Model | None, **kwargs: Any
    ) -> object:
        if row is not None:
            context = AccessorContext(self.request.user)
            if not may_print_on_rows(context, [row], _paths_of(type(row), column)):
                return ""
        return original(row, **kwargs)
