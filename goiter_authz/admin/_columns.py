"""Which related rows a column or a read-only field prints, and whether its reader may see them."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from inspect import unwrap
from types import CodeType
from typing import TypeAlias

from django.core.exceptions import FieldDoesNotExist
from django.db.models import Expression, F, ForeignObjectRel, Model

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.field_access import may_read_on_list
from goiter_authz._guards.read_guard import NOT_PRINTED, ReadGuard
from goiter_authz._guards.relations import is_value_of_foreign_key, related_model
from goiter_authz._guards.type_aliases import AnyQuerySet

# The names that a query would use. A last step of "" stands for the whole related row.
Path: TypeAlias = list[str]


def model_at_end(model: type[Model], path: Sequence[str]) -> type[Model] | None:
    """Return the model that a path leads to, if every one of its steps is a relation."""
    for name in path:
        try:
            field = model._meta.get_field(name)
        except FieldDoesNotExist:
            return None
        if field.related_model is None or name != field.name:  # "project_id" is just a key
            return None
        model = related_model(field)
    return model


def related_paths(model: type[Model], column: object, model_admin: object = None) -> list[Path]:
    """Return the paths by which a column may read other rows than its own.

    A function cannot be followed. It is taken to read the whole of each related row that its code
    mentions, and whatever it is ordered by.
    """
    source = column
    if isinstance(column, str):
        path = column.split("__")
        if model_at_end(model, path) is not None:
            return [[*path, ""]]
        if len(path) > 1 and model_at_end(model, path[:1]) is not None:
            return [path]
        if any(field.name == column for field in model._meta.fields):
            return []
        source = getattr(model, column, None)
        if column != "__str__":
            source = getattr(model_admin, column, source)

    function = getattr(source, "fget", None) or getattr(source, "func", source)
    paths = list(_paths_through(model, _names_in(function)))
    for name in _names_in_ordering(getattr(function, "admin_order_field", None)):
        path = name.removeprefix("-").split("__")
        related = model_at_end(model, path)
        if related is not None and related._meta.ordering:
            paths.append([*path, ""])  # Django goes on to that model's own ordering
        elif len(path) > 1:
            paths.append(path)
    return paths


def _names_in_ordering(ordering: object) -> list[str]:
    if isinstance(ordering, str):
        return [ordering]
    parts = ordering.flatten() if isinstance(ordering, Expression) else [ordering]
    return [part.name for part in parts if isinstance(part, F)]  # type: ignore[attr-defined]


def _names_in(function: object) -> set[str]:
    if not callable(function):
        return set()
    names: set[str] = set()
    blocks: list[object] = [getattr(unwrap(function), "__code__", None)]
    while blocks:
        block = blocks.pop()
        if isinstance(block, CodeType):
            names.update(block.co_names)
            blocks.extend(block.co_consts)  # lambdas and generator expressions are among them
    return names


def _paths_through(model: type[Model], names: Collection[str]) -> Iterator[Path]:
    for field in model._meta.get_fields():
        attribute = field.get_accessor_name() if isinstance(field, ForeignObjectRel) else field.name
        if field.related_model is None or attribute not in names:
            continue
        yield [field.name, ""]
        other_names = [name for name in names if name != attribute]
        for path in _paths_through(related_model(field), other_names):
            yield [field.name, *path]


def may_print_on_list(context: AccessorContext, rows: AnyQuerySet, paths: Sequence[Path]) -> bool:
    if context.forced_decision:
        return True
    return all(may_read_on_list(context, rows, path) for path in paths)


def may_print_on_rows(
    context: AccessorContext, rows: Sequence[Model], paths: Sequence[Path]
) -> bool:
    """For instances of one model. Their own foreign keys count, and not the stored ones."""
    if context.forced_decision or not rows:
        return True
    read_guard = ReadGuard(context, calls_methods=False)
    stored_rows = [row for row in rows if not row._state.adding]
    new_rows = [row for row in rows if row._state.adding]
    model = type(rows[0])
    for path in paths:
        if not _may_follow(read_guard, model, stored_rows, path):
            return False
        # A new row holds only its writer's input, and has no to-many relations yet.
        parent_model = model_at_end(model, path[:1])
        if parent_model is not None and any(field.name == path[0] for field in model._meta.fields):
            parents = read_guard.values_at(new_rows, path[:1])
            if not _may_follow(read_guard, parent_model, parents, path[1:]):
                return False
    return True


def _may_follow(
    read_guard: ReadGuard, model: type[Model], rows: Sequence[object], path: Path
) -> bool:
    """Follow a path as a query does: a step after a to-many relation is taken on each member."""
    next_model = model_at_end(model, path[:1])
    if len(path) < 2 or next_model is None:
        return read_guard.may_read_on_all(rows, path)
    field = model._meta.get_field(path[0])
    name = str(field.get_accessor_name()) if isinstance(field, ForeignObjectRel) else field.name
    if not read_guard.may_read_on_all(rows, [name, NOT_PRINTED]):
        return False
    if is_value_of_foreign_key(field, path[1]):
        return True
    return _may_follow(read_guard, next_model, read_guard.values_at(rows, [name]), path[1:])
