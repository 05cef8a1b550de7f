"""How large the free-form parts of a rule, group or role may be.

Only writes are checked. A stored row that is beyond a limit is read like any other.

This module works without Django's settings.
"""

import json
from collections.abc import Sized

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._languages.written_values import nests_deeper_than

MAX_DESCRIPTION_LENGTH = 10_000
MAX_ROLE_ACTIONS = 10_000
MAX_VALUE_NESTING = 28  # so that a file, which adds levels of its own, can hold the value
# Both count the characters of the value as JSON.
MAX_METADATA_LENGTH = 1_000_000
MAX_CONDITIONS_LENGTH = 4_000_000


def check_nesting(label: str, value: object) -> None:
    """Call this first: much else, even ``repr()``, overflows the stack on deep data."""
    if nests_deeper_than(MAX_VALUE_NESTING, value):
        raise PolicyError(f"{label} nests more than {MAX_VALUE_NESTING} levels deep.")


def json_within(label: str, value: object, max_length: int) -> str:
    """The value as JSON text, unless that is too long."""
    try:
        text = json.dumps(value, default=str)
    except ValueError:  # Python refuses to print an integer of thousands of digits
        raise PolicyError(f"{label} holds a number that is too large.") from None
    if len(text) > max_length:
        raise PolicyError(
            f"{label} has {len(text):,} characters as JSON; at most {max_length:,} fit."
        )
    return text


def check_role_size(actions: Sized) -> None:
    if len(actions) > MAX_ROLE_ACTIONS:
        raise PolicyError(
            f"A role lists at most {MAX_ROLE_ACTIONS:,} actions, not {len(actions):,}. Split it "
            "into roles that include each other."
        )
