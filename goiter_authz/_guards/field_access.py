"""Which fields the accessor may read or set.

A *path* is a list of attribute names, such as ``["project", "name"]``; ``read_guard`` says what
reading one needs. A name that is not a field of the model, such as a property, could read or set
any field, so it needs all of them. In a check, ``()`` stands for all fields and ``ANY_FIELD`` for
at least one.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import islice

from django.db.models import Model
from django.db.models.manager import BaseManager
from django.utils import functional

from goiter_authz._core.actions import ADD, CHANGE, VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.rule import AskedFields
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.lists.can_any import is_allowed_on_any
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._guards.read_guard import NOT_PRINTED, ReadGuard
from goiter_authz._guards.relations import (
    field_pointing_back,
    fields_needed_to_read,
    generic_key_named,
    is_value_of_foreign_key,
    related_model,
    relation_in_lookup,
)
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz.models._references import unfiltered

_PROPERTY_TYPES = (property, cached_property, functional.cached_property)
_ROWS_AT_ONCE = 2000


def has_field_rules(context: AccessorContext, model: type[Model]) -> bool:
    """Is any of the accessor's rules for this model limited to some fields?"""
    config = get_model_config(model)
    if config is None or context.forced_decision is not None:
        return False
    # A deny on a field of a multi-table child holds for the parent's rows too.
    for row_config in (config, *config.child_models):
        if any(rule.fields for rule in context.rules.for_list(row_config)):
            return True
    return False


# Setting


def fields_to_check(model: type[Model], input_names: Iterable[str]) -> AskedFields:
    """Return the ``fields`` of a check on a write that takes these inputs."""
    config = get_model_config(model)
    names = tuple(sorted(set(input_names)))
    if config is None or any(name not in config.field_names for name in names):
        return ()
    if not names:
        return ANY_FIELD
    return names


def may_change_field(context: AccessorContext, model: type[Model], row: Model, name: str) -> bool:
    """May the accessor set this input of a form or serializer for ``model`` on a stored row?"""
    return evaluate(context, CHANGE, row, None, fields_to_check(model, [name])).allowed


def may_offer_on_new_row(context: AccessorContext, model: type[Model], name: str) -> bool:
    """Should a form for a new row have this input? The write guard judges the row itself."""
    if not has_field_rules(context, model):
        return True
    return is_allowed_on_any(context, ADD, model, None, fields=fields_to_check(model, [name]))


# Reading


def may_read_on_row(
    context: AccessorContext, row: object, path: Sequence[str], *, calls_methods: bool = False
) -> bool:
    """May the accessor read each step of the path, and print what it ends at?

    An empty path stands for the whole row. See ``ReadGuard`` about ``calls_methods``.
    """
    return ReadGuard(context, calls_methods=calls_methods).may_read(row, path)


def may_read_on_list(context: AccessorContext, shown: AnyQuerySet, path: Sequence[str]) -> bool:
    """May the accessor read a path on every row of a list that is already narrowed to ``view``?

    The names are those that a query uses. A path that ends at a relation prints the related rows.
    One that goes on with a lookup, as ``project__in`` does, only compares their keys.
    """
    if context.forced_decision:
        return True
    # Without field rules, whoever may view a row may view all of it.
    if has_field_rules(context, shown.model) and not _may_read_first_step(context, shown, path):
        return False
    return _may_read_later_steps(context, shown, path)


def may_compare_on_list(context: AccessorContext, shown: AnyQuerySet, path: Sequence[str]) -> bool:
    """``may_read_on_list`` for a filter, where a path that ends at a relation means its key."""
    return may_read_on_list(context, shown, [*path, "exact"])


def _may_read_first_step(context: AccessorContext, rows: AnyQuerySet, path: Sequence[str]) -> bool:
    model = rows.model
    config = get_model_config(model)
    if config is None:
        return True
    name = path[0] if path else ""
    fields = fields_needed_to_read(config, name, relation_in_lookup(model, name))
    readable = unfiltered(model).filter(permitted_filter(context, VIEW, model, fields))
    return not rows.exclude(pk__in=readable.values("pk")).exists()


def _may_read_later_steps(context: AccessorContext, rows: AnyQuerySet, path: Sequence[str]) -> bool:
    name, *rest = path or [""]
    relation = relation_in_lookup(rows.model, name)
    if relation is None:
        return _may_read_computed_attribute(context, rows, name, rest)
    if rest[:1] == [NOT_PRINTED]:
        return True
    next_model = related_model(relation)
    if not rest and name != relation.name:
        rest = ["pk"]  # project_id
    elif rest and not _is_attribute_of(next_model, rest[0]):
        rest = ["pk"]  # what follows is a lookup, which compares the key
    if rest and is_value_of_foreign_key(relation, rest[0]):
        return True
    related_keys = rows.order_by().values(f"{relation.name}__pk")
    related_rows = unfiltered(next_model).filter(pk__in=related_keys)
    if not _may_read_first_step(context, related_rows, rest):
        return False
    key_name = field_pointing_back(relation)
    may_hide_key = has_field_rules(context, next_model)
    if key_name and may_hide_key and not _may_read_first_step(context, related_rows, [key_name]):
        return False
    if rest == ["pk"]:
        return True
    return _may_read_later_steps(context, related_rows, rest)


def _is_attribute_of(model: type[Model], name: str) -> bool:
    if any(field.name == name for field in model._meta.get_fields()):
        return True
    return not name or hasattr(model, name)


def _may_read_computed_attribute(
    context: AccessorContext, rows: AnyQuerySet, name: str, rest: Sequence[str]
) -> bool:
    """SQL cannot follow a property or a generic foreign key, so those are followed row by row."""
    is_property = isinstance(inspect.getattr_static(rows.model, name, None), _PROPERTY_TYPES)
    if name == "pk" or not (is_property or generic_key_named(rows.model, name)):
        return True
    remaining_rows = rows.iterator(chunk_size=_ROWS_AT_ONCE)
    while True:
        batch = list(islice(remaining_rows, _ROWS_AT_ONCE))
        if not batch:
            return True
        if is_property and _returns_plain_values(batch, name):
            return True
        if not ReadGuard(context, calls_methods=False).may_read_on_all(batch, [name, *rest]):
            return False


def _returns_plain_values(rows: Iterable[Model], name: str) -> bool:
    """Most properties give text or numbers. The first value spares us going through a table."""
    for row in rows:
        value = getattr(row, name, None)
        if value is not None:
            is_collection = isinstance(value, Iterable) and not isinstance(value, str)
            return not (is_collection or isinstance(value, Model | BaseManager))
    return False
