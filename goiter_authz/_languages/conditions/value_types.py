"""The kinds of value that conditions compare, and conversion into them."""

import math
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

from django.conf import settings
from django.db import models
from django.utils import dateparse, timezone
from django.utils.duration import duration_iso_string


class ConditionError(Exception):
    """A condition does not fit the models, or a value does not fit its condition."""


def _number(value: Any) -> Decimal:
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal | str):
        raise TypeError
    number = Decimal(str(value))
    if not number.is_finite() or abs(number.adjusted()) > 400:
        raise ValueError
    return number


def _float(value: Any) -> float:
    if not math.isfinite(number := float(_number(value))):
        raise ValueError
    return number


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | UUID):
        raise TypeError
    text = str.__str__(value) if isinstance(value, str) else str(value)
    if b"\0" in text.encode():
        raise ValueError
    return text


def _bool(value: Any) -> bool:
    return value if isinstance(value, bool) else {"true": True, "false": False}[value.lower()]


def _parsed(value: Any, wanted: type, parse: Callable[[str], Any]) -> Any:
    value = parse(value.strip()) if isinstance(value, str) else value
    if not isinstance(value, wanted) or (wanted is date and isinstance(value, datetime)):
        raise TypeError
    return value


def _moment(value: Any) -> datetime:
    moment: datetime = _parsed(value, datetime, dateparse.parse_datetime)
    # Not the current zone, which a request can switch.
    zone = timezone.get_default_timezone()
    if not settings.USE_TZ:
        return timezone.make_naive(moment, zone) if moment.tzinfo else moment
    return (moment if moment.tzinfo else timezone.make_aware(moment, zone)).astimezone(UTC)


def _clock(value: Any) -> time:
    clock: time = _parsed(value, time, time.fromisoformat)
    if clock.tzinfo:
        raise ValueError
    return clock


class ValueType(NamedTuple):
    name: str
    fields: Any
    types: Any
    converter: Callable[[Any], Any]
    ordered: bool = True

    def convert(self, value: object) -> Any:
        try:
            return self.converter(value)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
            shown = value if isinstance(value, Decimal) else f"{value!r:.80}"
            raise ConditionError(f"{shown} is not {self.name}") from None


BOOL = ValueType("true or false", models.BooleanField, bool, _bool, ordered=False)
NUMBER = ValueType(
    "a number", (models.IntegerField, models.DecimalField), (int, Decimal, float), _number
)
FLOAT = ValueType("a number", models.FloatField, (), _float)
TEXT = ValueType("text", (models.CharField, models.TextField), str, _text, ordered=False)
MOMENT = ValueType("a time such as 2030-01-31T09:00:00Z", models.DateTimeField, datetime, _moment)
DAY = ValueType(
    "a date such as 2030-01-31",
    models.DateField,
    date,
    lambda v: _parsed(v, date, date.fromisoformat),
)
_KINDS = (
    *(BOOL, NUMBER, FLOAT, TEXT, MOMENT, DAY),
    ValueType("a time of day such as 09:30", models.TimeField, time, _clock),
    ValueType(
        "a duration such as P3D",
        models.DurationField,
        timedelta,
        lambda value: _parsed(value, timedelta, dateparse.parse_duration),
    ),
    ValueType("a UUID", models.UUIDField, UUID, lambda v: _parsed(v, UUID, UUID), ordered=False),
)


def kind_of_field(field: Any) -> ValueType | None:
    """None where only Python can tell what the field holds, as with JSON."""
    if hasattr(field, "from_db_value"):
        return None
    return next((kind for kind in _KINDS if isinstance(field, kind.fields)), None)


def kind_of_value(value: object) -> ValueType:
    for kind in _KINDS:
        if isinstance(value, kind.types):
            return kind
    raise ConditionError(f"a {type(value).__name__} cannot be compared")


def require_room(field: Any, value: Any) -> None:
    """Refuse a literal that the field could never hold."""
    if isinstance(field, models.IntegerField):
        if value != value.to_integral_value() or abs(value) >= 2**63:
            raise ConditionError(f"{value} is not a whole number of 64 bits")
    elif isinstance(field, models.DecimalField):
        if -value.normalize().as_tuple().exponent > field.decimal_places:
            raise ConditionError(f"{value} has more than {field.decimal_places} decimal places")
    elif isinstance(field, models.CharField) and len(value) > (field.max_length or math.inf):
        raise ConditionError(f"{value!r:.80} is longer than {field.max_length} characters")


def as_json(value: Any) -> Any:
    """A value as a rule stores it."""
    if isinstance(value, models.Model):
        return as_json(value.pk)
    if isinstance(value, Decimal) and value.is_finite() and abs(value.adjusted()) < 400:
        if value == value.to_integral_value():
            return int(value)
        return float(value) if Decimal(repr(float(value))) == value else f"{value:f}"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return duration_iso_string(value)
    if isinstance(value, str | UUID):
        return TEXT.convert(value)
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    hint = ". To test for a missing value, use 'exists'" if value is None else ""
    raise ConditionError(f"{value!r:.80} cannot be compared{hint}")
