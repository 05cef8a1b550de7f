"""How a file writes the values that are not names: effects, actions, priorities, times and so on.

Each parser takes a value from a file, and raises PolicyError if it is not valid.
"""

import json
import re
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple, cast

from goiter_authz._core.action_names import MAX_ACTION_LENGTH
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.conditions.value_types import MOMENT, ConditionError, as_json
from goiter_authz._languages.files.name_syntax import Name, parse_member, parse_text
from goiter_authz._languages.rule_terms import check_priority, check_text, stored_action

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
    action = parse_text("An action", value, MAX_ACTION_LENGTH).strip()
    return stored_action(action, config)


def parse_priority(value: object) -> int:
    """A whole number, which may be written as ``5``, ``"5"`` or ``5.0``."""
    match = _WHOLE_NUMBER.fullmatch(str(value).strip())
    if match:
        value = int(match["integer"])
    return check_priority(value)


def parse_description(value: object) -> str:
    return check_text("A description", value)


def parse_time(value: object) -> datetime | None:
    if value is None:
        return None
    try:
        return cast(datetime, MOMENT.convert(value))
    except ConditionError as error:
        raise PolicyError(f"{error}.") from None


def parse_metadata(value: object) -> object:
    """The value as a JSONField would give it back. The parsers' decimals become floats."""
    text = json.dumps(value, default=lambda number: float(as_json(number)))
    return json.loads(text)


def parse_membership(value: object) -> MembershipSpec:
    """A member, or ``{member: ..., expires_at: ...}``."""
    if isinstance(value, Mapping) and set(value) == {"member", "expires_at"}:
        return MembershipSpec(parse_member(value["member"]), parse_time(value["expires_at"]))
    return MembershipSpec(parse_member(value), expires_at=None)
