"""Which fields the accessor may read or set.

A *path* is a list of attribute names, such as ``["project", "name"]``. A name that is not a field
of the model, such as a property, could read or set any field, so it needs all of them. In a check,
``()`` stands for all fields and ``ANY_FIELD`` for at least one.
"""

import re
from collections.abc import Iterable, Sequence

from django.core.exceptions import FieldDoesNotExist
from django.db.models import Model

from goiter_authz._core.actions import ADD, CHANGE, VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._core.registry import is_registered
from goiter_authz._core.rule import AskedFields
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.lists.can_any import is_allowed_on_any
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._guards.relations import related_model, relation_named, target_field_name
from goiter_authz._guards.type_aliases import AnyQuerySet, Relation
from goiter_authz.models._references import unfiltered

_DISPLAY_METHOD = re.compile(r"^get_(\w+)_display$")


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


def may_read_on_row(context: AccessorContext, row: object, path: Sequence[str]) -> bool:
    """May the accessor read each step of the path? An empty path stands for the whole row."""
    if not isinstance(row, Model):
        return True
    name, *rest = path or [""]
    relation = relation_named(row.__class__, name)
    config = get_model_config(row.__class__)
    if config is not None:
        fields = _fields_needed_to_read(config, name, relation)
        if not evaluate(context, VIEW, row, None, fields).allowed:
            return False
    if relation is None or not rest or _is_value_of_foreign_key(relation, rest[0]):
        return True
    return may_read_on_row(context, getattr(row, name, None), rest)


def may_read_on_list(context: AccessorContext, shown: AnyQuerySet, path: Sequence[str]) -> bool:
    """May the accessor read a path on every row of a list that is already narrowed to ``view``?

    The path may end in a lookup, as ``project__name__in`` does.
    """
    # Without field rules, whoever may view a row may view all of it.
    if has_field_rules(context, shown.model) and not _may_read_first_step(context, shown, path):
        return False
    return _may_read_later_steps(context, shown, path)


def _may_read_first_step(context: AccessorContext, rows: AnyQuerySet, path: Sequence[str]) -> bool:
    model = rows.model
    config = get_model_config(model)
    if config is None:
        return True
    name = path[0] if path else ""
    fields = _fields_needed_to_read(config, name, _relation_in_lookup(model, name))
    readable = unfiltered(model).filter(permitted_filter(context, VIEW, model, fields))
    return not rows.exclude(pk__in=readable.values("pk")).exists()


def _may_read_later_steps(context: AccessorContext, rows: AnyQuerySet, path: Sequence[str]) -> bool:
    name, *rest = path or [""]
    relation = _relation_in_lookup(rows.model, name)
    if relation is None:
        return True
    next_model = related_model(relation)
    if not rest or all(field.name != rest[0] for field in next_model._meta.get_fields()):
        rest = ["pk"]  # what follows is a lookup, which compares the key
    if _is_value_of_foreign_key(relation, rest[0]):
        return True
    related_keys = rows.order_by().values(f"{relation.name}__pk")
    related_rows = unfiltered(next_model).filter(pk__in=related_keys)
    if not _may_read_first_step(context, related_rows, rest):
        return False
    return _may_read_later_steps(context, related_rows, rest)


def _relation_in_lookup(model: type[Model], name: str) -> "Relation | None":
    """Like ``relation_named``, but by the name that a query uses."""
    try:
        field = model._meta.pk if name == "pk" else model._meta.get_field(name)
    except FieldDoesNotExist:
        return None
    return field if field.related_model else None


def _fields_needed_to_read(
    config: ModelConfig, name: str, relation: "Relation | None"
) -> AskedFields:
    field_name = _field_behind_attribute(config, name)
    if field_name:
        return (field_name,)
    if relation is not None and is_registered(related_model(relation)):
        return ANY_FIELD  # the rows that point here are judged in their own right
    return ()


def _field_behind_attribute(config: ModelConfig, name: str) -> str | None:
    if name == "pk":
        return str(config.model._meta.pk.name)
    return config.field_names.get(_DISPLAY_METHOD.sub(r"\1", name))


def _is_value_of_foreign_key(relation: Relation, next_name: str) -> bool:
    """``project.id`` is stored in the row that points at the project, so it reads no project."""
    if not relation.concrete or relation.many_to_many:
        return False
    return next_name in ("pk", target_field_name(relation))
