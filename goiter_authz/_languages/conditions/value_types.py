"""The types of value that conditions compare, and conversion into them.

Both sides of a comparison are converted to one type first, so that Python and SQL agree.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import TypeAlias, TypeVar
from uuid import UUID

from django.conf import settings
from django.db import models
from django.utils import dateparse, timezone
from django.utils.duration import duration_iso_string

from goiter_authz._languages.written_values import brief

JsonScalar: TypeAlias = str | int | float | bool

_T = TypeVar("_T")

# A number such as 1e999999 is short to write, and slow to compare or print.
_MAX_EXPONENT = 400


class ConditionError(Exception):
    """A condition does not fit the models, or a value does not fit its condition."""


# Each converter raises one of Python's ordinary errors for a value that it cannot take.


def _to_number(value: object) -> Decimal:
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal | str):
        raise TypeError
    number = Decimal(str(value))
    if not number.is_finite() or abs(number.adjusted()) > _MAX_EXPONENT:
        raise ValueError
    return number


def _to_float(value: object) -> float:
    number = float(_to_number(value))
    if not math.isfinite(number):
        raise ValueError
    return number


def _to_text(value: object) -> str:
    if isinstance(value, str):
        text = str.__str__(value)  # the value of a text enum, not its name
    elif isinstance(value, int | UUID) and not isinstance(value, bool):
        text = str(value)
    else:
        raise TypeError
    if b"\0" in text.encode():  # encoding also refuses a lone surrogate
        raise ValueError
    return text


def _to_bool(value: object) -> bool:
    if isinstance(value, bool):
        return value
    if not isinstance(value, str):
        raise TypeError
    return {"true": True, "false": False}[value.lower()]


def _parse_if_text(value: object, wanted: type[_T], parse: Callable[[str], _T | None]) -> _T:
    if isinstance(value, str):
        value = parse(value.strip())
    if not isinstance(value, wanted):
        raise TypeError
    return value


def _to_datetime(value: object) -> datetime:
    moment = _parse_if_text(value, datetime, dateparse.parse_datetime)
    # Not the current zone, which a request can switch.
    zone = timezone.get_default_timezone()
    if settings.USE_TZ:
        if moment.tzinfo is None:
            moment = timezone.make_aware(moment, zone)
        return moment.astimezone(UTC)
    if moment.tzinfo is not None:
        return timezone.make_naive(moment, zone)
    return moment


def _to_date(value: object) -> date:
    if isinstance(value, datetime):  # Python counts it as a date
        raise TypeError
    return _parse_if_text(value, date, date.fromisoformat)


def _to_time_of_day(value: object) -> time:
    time_of_day = _parse_if_text(value, time, time.fromisoformat)
    if time_of_day.tzinfo:
        raise ValueError
    return time_of_day


def _to_duration(value: object) -> timedelta:
    return _parse_if_text(value, timedelta, dateparse.parse_duration)


def _to_uuid(value: object) -> UUID:
    return _parse_if_text(value, UUID, UUID)


@dataclass(frozen=True, eq=False)
class ValueType:
    """A type of value, with the model fields and Python classes that hold it."""

    name: str  # completes the sentence "... is not ..."
    field_classes: tuple[type, ...]
    python_classes: tuple[type, ...]
    converter: Callable[[object], object]
    ordered: bool = True

    def convert(self, value: object) -> object:
        try:
            return self.converter(value)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
            shown = value if isinstance(value, Decimal) else brief(value)
            raise ConditionError(f"{shown} is not {self.name}") from None


BOOL = ValueType("true or false", (models.BooleanField,), (bool,), _to_bool, ordered=False)
NUMBER = ValueType(
    "a number", (models.IntegerField, models.DecimalField), (int, Decimal, float), _to_number
)
FLOAT = ValueType("a number", (models.FloatField,), (), _to_float)
TEXT = ValueType("text", (models.CharField, models.TextField), (str,), _to_text, ordered=False)
MOMENT = ValueType(
    "a time such as 2030-01-31T09:00:00Z", (models.DateTimeField,), (datetime,), _to_datetime
)
DAY = ValueType("a date such as 2030-01-31", (models.DateField,), (date,), _to_date)
TIME_OF_DAY = ValueType(
    "a time of day such as 09:30", (models.TimeField,), (time,), _to_time_of_day
)
DURATION = ValueType("a duration such as P3D", (models.DurationField,), (timedelta,), _to_duration)
UNIQUE_ID = ValueType("a UUID", (models.UUIDField,), (UUID,), _to_uuid, ordered=False)

# The first match counts, so a subclass stands before its base: bool before int, datetime before
# date.
_VALUE_TYPES = (BOOL, NUMBER, FLOAT, TEXT, MOMENT, DAY, TIME_OF_DAY, DURATION, UNIQUE_ID)


def value_type_of_field(field: object) -> ValueType | None:
    """The type of a field's values. None where only Python can tell, as with JSON."""
    if hasattr(field, "from_db_value"):
        return None
    for value_type in _VALUE_TYPES:
        if isinstance(field, value_type.field_classes):
            return value_type
    return None


def value_type_of(value: object) -> ValueType:
    for value_type in _VALUE_TYPES:
        if isinstance(value, value_type.python_classes):
            return value_type
    raise ConditionError(f"a {type(value).__name__} cannot be compared")


def require_field_can_hold(field: object, literal: object) -> None:
    """Refuse a converted literal that the field could never hold, since it could never match."""
    if isinstance(field, models.IntegerField) and isinstance(literal, Decimal):
        if literal != literal.to_integral_value() or abs(literal) >= 2**63:
            raise ConditionError(f"{literal} is not a whole number of 64 bits")
    elif isinstance(field, models.DecimalField) and isinstance(literal, Decimal):
        decimal_places = -int(literal.normalize().as_tuple().exponent)
        if decimal_places > field.decimal_places:
            raise ConditionError(f"{literal} has more than {field.decimal_places} decimal places")
    elif isinstance(field, models.CharField) and isinstance(literal, str):
        max_length = field.max_length or math.inf
        if len(literal) > max_length:
            raise ConditionError(f"{literal!r:.80} is longer than {max_length} characters")


def as_json(value: object) -> JsonScalar:
    """A value as a rule stores it."""
    if isinstance(value, models.Model):
        return as_json(value.pk)
    if isinstance(value, Decimal) and value.is_finite() and abs(value.adjusted()) < _MAX_EXPONENT:
        return _decimal_as_json(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return duration_iso_string(value)
    if isinstance(value, str | UUID):
        return str(TEXT.convert(value))
    if isinstance(value, int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if value is None:
        raise ConditionError("None cannot be compared. To test for a missing value, use 'exists'")
    raise ConditionError(f"{brief(value)} cannot be compared")


def _decimal_as_json(number: Decimal) -> JsonScalar:
    """A JSON number where that loses no digit, and otherwise text."""
    if number == number.to_integral_value():
        return int(number)
    if Decimal(repr(float(number))) == number:
        return float(number)
    return f"{number:f}"
