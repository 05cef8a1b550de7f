"""May the accessor read what lies along a path of fields: on one row, or on all of a list?"""

import re
from collections.abc import Sequence
from typing import Any

from django.core.exceptions import FieldDoesNotExist
from django.db.models import Model, QuerySet

from goiter_authz._core.actions import VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.registry import ModelConfig, get_model_config, is_registered
from goiter_authz._core.rule import AskedFields
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._guards.relation_choices import relation_named
from goiter_authz.models._references import unfiltered


def field_behind(config: ModelConfig, name: str) -> str | None:
    """The field that an attribute gives, or None for one that could be made of any."""
    if name == "pk":
        return str(config.model._meta.pk.name)
    return config.field_names.get(re.sub(r"^get_(\w+)_display$", r"\1", name))


def _needs(config: ModelConfig, name: str, relation: Any) -> AskedFields:
    if field := field_behind(config, name):
        return (field,)
    # Rows that point here are judged in their own right.
    return ANY_FIELD if relation and is_registered(relation.related_model) else ()


def _is_own_key(relation: Any, rest: Sequence[str]) -> bool:
    """``project.id`` is a value of the row that points at the project."""
    is_key = relation.concrete and not relation.many_to_many
    return bool(is_key and rest[0] in ("pk", relation.target_field.name))


def may_read_on_row(context: AccessorContext, row: object, steps: Sequence[str]) -> bool:
    """No steps stand for the whole row."""
    if not isinstance(row, Model):
        return True
    name, *rest = steps or [""]
    relation, config = relation_named(row.__class__, name), get_model_config(row.__class__)
    if config and not evaluate(context, VIEW, row, None, _needs(config, name, relation)).allowed:
        return False
    if not (relation and rest) or _is_own_key(relation, rest):
        return True
    return may_read_on_row(context, getattr(row, name, None), rest)


def limits_fields(context: AccessorContext, model: type[Model]) -> bool:
    config = get_model_config(model)
    if config is None or context.forced_decision is not None:
        return False
    return any(rule.fields for rule in context.rules.for_list(config))


def may_read_on_list(
    context: AccessorContext, shown: QuerySet[Any], steps: Sequence[str], first: bool = True
) -> bool:
    """For a lookup such as ``project__name__in``, on rows that may each be viewed in part."""
    model, (name, *rest) = shown.model, steps or [""]
    try:
        field: Any = model._meta.pk if name == "pk" else model._meta.get_field(name)
    except FieldDoesNotExist:
        field = None
    relation = field if field and field.related_model else None
    if (config := get_model_config(model)) and (not first or limits_fields(context, model)):
        readable = permitted_filter(context, VIEW, model, _needs(config, name, relation))
        if shown.exclude(pk__in=unfiltered(model).filter(readable).values("pk")).exists():
            return False
    if relation is None:
        return True
    target = relation.related_model
    if not rest or all(rest[0] != each.name for each in target._meta.get_fields()):
        rest = ["pk"]  # what follows is a lookup
    if _is_own_key(relation, rest):
        return True
    reached = unfiltered(target).filter(pk__in=shown.order_by().values(f"{relation.name}__pk"))
    return may_read_on_list(context, reached, rest, first=False)
