"""The values inside a JSON field, in Python and in SQL side by side, so that the two agree.

A path's keys lead through objects. An array, on the way or at the end, stands for its elements, and
null or a missing key gives no value. What the two could read differently cannot be evaluated.
"""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal

from django.db.models import FloatField, Q, Value, lookups
from django.db.models.expressions import Expression
from django.db.models.functions import Abs, Cast, Lower

from goiter_authz._databases.json_values import STORABLE_JSON
from goiter_authz._languages.conditions.value_types import (
    BOOL,
    FLOAT,
    NUMBER,
    TEXT,
    ConditionError,
    ValueType,
    value_type_of,
)
from goiter_authz._languages.written_values import brief
from goiter_authz._sql.expressions import Exactly
from goiter_authz._sql.json_expressions import JsonPart

# JSON's own types, under the names that JsonPart("kind") gives them.
JSON_KINDS = {TEXT: "string", NUMBER: "number", BOOL: "boolean"}
# What SQL can compare a JSON value as. Dates and UUIDs have too many spellings.
LISTABLE_TYPES = (TEXT, NUMBER, FLOAT, BOOL)

# Every database compares the numbers between these two exactly.
_SMALLEST = 1e-13
_LARGEST = 9 * 10**18

# Not "$", which in some databases also matches before a final line break.
_END = r"(?![\s\S])"
_WHOLE_NUMBER = rf"^-?[0-9]{{1,18}}{_END}"
_PLAIN_NUMBER = rf"^-?([0-9]{{1,18}}|(?=[0-9.]{{3,16}}{_END})[0-9]+[.][0-9]+){_END}"


# Finding the values


def values_under_keys(document: object, keys: Sequence[str]) -> list[object]:
    """The values that the keys lead to. Raises ``ConditionError``."""
    if not re.match(STORABLE_JSON, json.dumps(document, default=str)):
        raise ConditionError("the JSON holds a character that databases cannot compare")
    values = _elements([document])
    for key in keys:
        members = []
        for value in values:
            if not isinstance(value, Mapping):
                raise ConditionError(f"a {type(value).__name__} has no {key!r}")
            members.append(value.get(key))
        values = _elements(members)
    return values


def _elements(values: Iterable[object]) -> list[object]:
    elements: list[object] = []
    for value in values:
        elements += value if isinstance(value, list | tuple) else [value]
    if any(isinstance(element, list | tuple) for element in elements):
        raise ConditionError("an array directly inside an array cannot be compared")
    return [element for element in elements if element is not None]


def is_of_kind(kind: str) -> Q:
    return Q(lookups.Exact(JsonPart("kind"), Value(kind)))


def is_dead_end() -> Q:
    """In SQL, where ``values_under_keys`` raises, the value is an array."""
    return is_of_kind("array")


# Reading them as one type


def require_one_kind(values: Iterable[object]) -> None:
    """Where no field gives the type to compare in, the values do, so they must agree on it."""
    if len({value_type_of(value) for value in values}) > 1:
        raise ConditionError("the JSON values are of several types")


def require_readable_as(value: object, value_type: ValueType) -> None:
    """Raise ``ConditionError`` where ``is_readable_as`` is false, unless ``convert()`` will."""
    is_readable = True
    if value_type is TEXT and isinstance(value, int):
        is_readable = bool(re.match(_WHOLE_NUMBER, str(value)))
    elif value_type in (NUMBER, FLOAT) and isinstance(value, str):
        is_readable = bool(re.match(_PLAIN_NUMBER, value))
    elif value_type in (NUMBER, FLOAT) and isinstance(value, int | float | Decimal):
        is_readable = value == 0 or _SMALLEST <= value < _LARGEST or -_LARGEST < value <= -_SMALLEST
    if not is_readable:
        raise ConditionError(f"the JSON value {brief(value)} cannot be read as {value_type.name}")


def is_readable_as(value_type: ValueType) -> Q:
    """A value of that type, or one that spells such a value, as "5" spells 5."""
    text = Exactly(JsonPart("text"))
    is_string = is_of_kind("string")
    if value_type is TEXT:
        return is_string | (is_of_kind("number") & Q(lookups.Regex(text, Value(_WHOLE_NUMBER))))
    if value_type is BOOL:
        is_true_or_false = Q(lookups.In(Exactly(Lower(text)), [Value("true"), Value("false")]))
        return (is_of_kind("boolean") | is_string) & is_true_or_false

    size = Abs(JsonPart("approximate"))
    is_not_tiny = Q(lookups.Exact(size, Value(0))) | Q(
        lookups.GreaterThanOrEqual(size, Value(_SMALLEST))
    )
    is_not_huge = Q(lookups.LessThan(Abs(JsonPart("number")), Value(_LARGEST)))
    spells_number = is_string & Q(lookups.Regex(text, Value(_PLAIN_NUMBER)))
    return (is_of_kind("number") & is_not_tiny & is_not_huge) | spells_number


def json_value_as(value_type: ValueType) -> Expression:
    """A value that ``is_readable_as`` the type, in a form to compare with others of that type."""
    if value_type is TEXT:
        return Exactly(JsonPart("text"))
    if value_type is BOOL:
        return JsonPart("truth")
    if value_type is FLOAT:
        return Cast(JsonPart("approximate"), FloatField())
    return JsonPart("number")
