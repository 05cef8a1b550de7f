"""Refuses literals that are valid, but probably not what their author meant."""

import re
from collections.abc import Iterable

from django.db import models

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._languages.conditions.value_types import (
    FLOAT,
    NUMBER,
    TEXT,
    ConditionError,
    ValueType,
)
from goiter_authz._languages.written_values import comma_slip, point_slip, typing_slip

_NUMBER_WITH_COMMA = re.compile(r"\s*+[+-]?[0-9.]++(,[0-9.]++)++\s*+")


def refuse_unclear_list(values: object, *, is_ordered: bool) -> None:
    """An ordered comparison has no use for a second number, so ``[1,500]`` is a slip there."""
    slip = comma_slip(values, expects_one=is_ordered)
    if slip:
        raise ConditionError(slip)


def refuse_unclear_literal(value: object, field: object, value_type: ValueType | None) -> None:
    slip = None
    if value_type in (TEXT, None):
        slip = typing_slip(value)
    elif value_type in (NUMBER, FLOAT) and isinstance(value, str):
        if _NUMBER_WITH_COMMA.fullmatch(value):
            slip = f"{value!r:.80} has a comma. Write a number such as 1000.50"
    elif _has_under_three_decimals(field):
        slip = point_slip(value)
    if slip:
        raise ConditionError(slip)


def _has_under_three_decimals(field: object) -> bool:
    if isinstance(field, models.DecimalField):
        return field.decimal_places < 3
    return isinstance(field, models.IntegerField)


def refuse_joined_choices(literals: Iterable[object], field: object) -> None:
    """Text may hold a comma. But ``draft,sent`` is two values, if the field has those choices."""
    if not isinstance(field, models.CharField):
        return
    for literal in literals:
        if not isinstance(literal, str) or "," not in literal:
            continue
        choices = {choice for choice, _ in field.flatchoices}
        parts = [part.strip() for part in literal.split(",")]
        if literal not in choices and choices.issuperset(parts):
            raise PolicyError(
                f"{literal!r:.80} is read as one value of {field.name}. Write several as a list: "
                f"{parts!r:.80}."
            )
