"""The duration in the operand ``{"now": "-P30D"}``."""

import re
from datetime import timedelta

from goiter_authz._languages.conditions.value_types import ConditionError
from goiter_authz._languages.written_values import brief

MAX_DAYS = 36_525  # a hundred years

# Not Django's parser, which also takes "30" for thirty seconds, and "P" for none.
_AMOUNT = r"[0-9]{1,12}(?:\.[0-9]{1,6})?"
_DURATION = re.compile(
    rf"[-+]?P(?=.)(?:(?P<weeks>{_AMOUNT})W)?(?:(?P<days>{_AMOUNT})D)?"
    rf"(?:T(?=.)(?:(?P<hours>{_AMOUNT})H)?(?:(?P<minutes>{_AMOUNT})M)?"
    rf"(?:(?P<seconds>{_AMOUNT})S)?)?"
)
_YEARS_OR_MONTHS = re.compile(r"[-+]?P[0-9.]+[YM]")
_SECONDS_IN = {"weeks": 604_800, "days": 86_400, "hours": 3_600, "minutes": 60, "seconds": 1}


def parse_duration(written: object) -> timedelta:
    """An ISO 8601 duration, with an optional sign. Raises ``ConditionError``."""
    text = written if isinstance(written, str) else ""
    if _YEARS_OR_MONTHS.match(text):
        raise ConditionError(
            f"{brief(text)} counts years or months, whose length varies. Write days, as in "
            "'-P30D', or minutes, as in '-PT30M'"
        )
    match = _DURATION.fullmatch(text)
    if match is None:
        raise ConditionError(f"{brief(written)} is not a duration such as '-P30D' or 'PT12H'")

    seconds = 0.0
    for unit, amount in match.groupdict("0").items():
        seconds += float(amount) * _SECONDS_IN[unit]
    if seconds > MAX_DAYS * _SECONDS_IN["days"]:
        raise ConditionError(f"a duration is at most {MAX_DAYS:,} days")
    return timedelta(seconds=-seconds if text.startswith("-") else seconds)
