"""May the accessor read what lies along a path of fields: on one row, or on all of a list?"""

import re
from collections.abc import Sequence
from typing import Any

from django.core.exceptions import FieldDoesNotExist
from django.db.models import Model, QuerySet

from goiter_authz._core.actions import VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.registry import Entry, entry_for, is_guarded
from goiter_authz._core.rule import AskedFields
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.checks import evaluate as check
from goiter_authz._engine.lists import list_objects as lists
from goiter_authz._guards.relation_choices import relation_named
from goiter_authz.models._references import rows


def field_behind(entry: Entry, name: str) -> str | None:
    """The field that an attribute gives, or None for one that could be made of any."""
    if name == "pk":
        return str(entry.model._meta.pk.name)
    return entry.field_names.get(re.sub(r"^get_(\w+)_display$", r"\1", name))


def _needs(entry: Entry, name: str, relation: Any) -> AskedFields:
    if field := field_behind(entry, name):
        return (field,)
    # Rows that point here are judged in their own right.
    return ANY_FIELD if relation and is_guarded(relation.related_model) else ()


def _is_own_key(relation: Any, rest: Sequence[str]) -> bool:
    """``project.id`` is a value of the row that points at the project."""
    is_key = relation.concrete and not relation.many_to_many
    return bool(is_key and rest[0] in ("pk", relation.target_field.name))


def on_row(inquiry: Inquiry, row: object, steps: Sequence[str]) -> bool:
    """No steps stand for the whole row."""
    if not isinstance(row, Model):
        return True
    name, *rest = steps or [""]
    relation, entry = relation_named(row.__class__, name), entry_for(row.__class__)
    if entry and not check.judge(inquiry, VIEW, row, None, _needs(entry, name, relation)).allowed:
        return False
    if not (relation and rest) or _is_own_key(relation, rest):
        return True
    return on_row(inquiry, getattr(row, name, None), rest)


def limits_fields(inquiry: Inquiry, model: type[Model]) -> bool:
    entry = entry_for(model)
    if entry is None or inquiry.settled is not None:
        return False
    return any(rule.fields for rule in inquiry.rules_for_list(entry))


def on_list(
    inquiry: Inquiry, shown: QuerySet[Any], steps: Sequence[str], first: bool = True
) -> bool:
    """For a lookup such as ``project__name__in``, on rows that may each be viewed in part."""
    model, (name, *rest) = shown.model, steps or [""]
    try:
        field: Any = model._meta.pk if name == "pk" else model._meta.get_field(name)
    except FieldDoesNotExist:
        field = None
    relation = field if field and field.related_model else None
    if (entry := entry_for(model)) and (not first or limits_fields(inquiry, model)):
        readable = lists.permitted(inquiry, VIEW, model, _needs(entry, name, relation))
        if shown.exclude(pk__in=rows(model).filter(readable).values("pk")).exists():
            return False
    if relation is None:
        return True
    target = relation.related_model
    if not rest or all(rest[0] != each.name for each in target._meta.get_fields()):
        rest = ["pk"]  # what follows is a lookup
    if _is_own_key(relation, rest):
        return True
    reached = rows(target).filter(pk__in=shown.order_by().values(f"{relation.name}__pk"))
    return on_list(inquiry, reached, rest, first=False)
