"""How a file writes the values that are not names: effects, actions, priorities, times and so on.

Each parser takes a value from a file, and raises PolicyError if it is not valid.
"""

import json
import re
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple, cast

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.conditions.value_types import MOMENT, ConditionError, as_json
from goiter_authz._languages.files.name_syntax import Name, parse_member
from goiter_authz._languages.files.word_syntax import parse_action_word, parse_verbatim_word
from goiter_authz._languages.rule_terms import (
    check_description,
    check_metadata,
    check_priority,
    stored_action,
)
from goiter_authz._languages.written_values import as_written, point_slip

_EFFECTS = ("allow", "deny")
_WHOLE_NUMBER = re.compile(r"(?P<integer>[+-]?[0-9]{1,10})(\.0+)?")


class MembershipSpec(NamedTuple):
    """One entry in a group's ``members``."""

    member: Name | RowRef
    expires_at: datetime | None


def parse_effect(value: object) -> str:
    effect = value.strip().lower() if isinstance(value, str) else value
    if effect not in _EFFECTS:
        hint = did_you_mean(effect, _EFFECTS)
        raise PolicyError(f"An effect is 'allow' or 'deny', not {value!r:.60}.{hint}")
    return str(effect)


def parse_action(value: object, config: ModelConfig | None) -> str:
    return stored_action(parse_action_word(value), config)


def parse_priority(value: object) -> int:
    """A whole number, which may be written as ``5``, ``"5"`` or ``5.0``."""
    slip = point_slip(value)
    if slip:
        raise PolicyError(f"It is unclear: {slip}.")
    match = _WHOLE_NUMBER.fullmatch(str(value).strip())
    if match:
        value = int(match["integer"])
    return check_priority(value)


def parse_description(value: object) -> str:
    return str(check_description(as_written(value)))


def parse_time(value: object) -> datetime | None:
    if value is None:
        return None
    try:
        return cast(datetime, MOMENT.convert(value))
    except ConditionError as error:
        raise PolicyError(f"{error}.") from None


def parse_json_value(value: object) -> object:
    """The value as a JSONField would give it back. The parsers' decimals become floats."""
    try:
        text = json.dumps(value, allow_nan=False, default=lambda number: float(as_json(number)))
    except (ArithmeticError, ConditionError, TypeError, ValueError):
        raise PolicyError("It holds a value that is out of range, or is not JSON.") from None
    return json.loads(text)


def parse_metadata(value: object) -> object:
    metadata = parse_json_value(value)
    check_metadata(metadata)
    return metadata


def parse_metadata_json(value: object) -> object:
    """A dump writes metadata as JSON text if the file itself could not hold it."""
    try:
        return json.loads(parse_verbatim_word(value))
    except (RecursionError, ValueError):
        raise PolicyError("It is not JSON text.") from None


def parse_membership(value: object) -> MembershipSpec:
    """A member, or ``{member: ..., expires_at: ...}``."""
    if isinstance(value, Mapping) and set(value) == {"member", "expires_at"}:
        return MembershipSpec(parse_member(value["member"]), parse_time(value["expires_at"]))
    return MembershipSpec(parse_member(value), expires_at=None)
