"""How a file writes actions and field names: as a list, or with commas between them.

It works without Django's settings.
"""

import re
import unicodedata

from goiter_authz._core.action_names import clean_action
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._languages.files.problems import as_list
from goiter_authz._languages.files.typing_slips import (
    CURLY_QUOTES,
    describe_character,
    first_invisible,
)
from goiter_authz._languages.written_values import as_written

# A comma or a semicolon, as Latin, Arabic, Chinese and Japanese keyboards type them.
_SEPARATOR = re.compile("[,;\u060c\u061b\u3001\uff0c\uff1b]")
_QUOTES = CURLY_QUOTES + "\"'`"


def split_words(value: object) -> list[object]:
    """The words in one value or a list. What is not text is left for the caller to refuse."""
    words: list[object] = []
    for entry in as_list(value):
        entry = as_written(entry)
        if not isinstance(entry, str):
            words.append(entry)
            continue
        parts = [part.strip() for part in _SEPARATOR.split(entry) if part.strip()]
        # A blank entry stays, to be refused: no fields at all would mean every field.
        words.extend(parts or [entry])
    return words


def parse_action_word(value: object) -> str:
    """An action in its stored spelling. One that only looks like the right word is refused."""
    if isinstance(value, bool):
        raise PolicyError(f"{value} is not an action. If the word is meant, put it in quotes.")
    if isinstance(value, str):
        slip = _action_slip(value)
        if slip:
            raise PolicyError(f"The action {value!r:.80} {slip}.")
    return clean_action(value)


def _action_slip(action: str) -> str | None:
    if not action.strip():
        return "is empty"
    invisible = first_invisible(action)
    if invisible:
        return f"holds the invisible character {describe_character(invisible)}"
    if action[0] in _QUOTES or action[-1] in _QUOTES:
        return "has quotes as part of its text. Remove them, or use one pair of straight quotes"
    if action.startswith("[") or action.count("[") != action.count("]"):
        return "has a bracket. Write a list unquoted"
    if action.startswith("-"):
        return "needs a space after its dash"
    if action.endswith("."):
        return "ends in a full stop"
    plain = unicodedata.normalize("NFKC", action)
    if plain != action and plain.isascii():
        return f"has full-width letters or ligatures. Write {plain!r:.80}"
    return None


def parse_verbatim_word(value: object) -> str:
    if not isinstance(value, str):
        raise PolicyError(f"Expected text, not {value!r:.80}.")
    return value


def parse_verbatim_flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise PolicyError(f"Expected true or false, not {value!r:.80}.")
    return value


def list_hint(name: str) -> str:
    """For a name that was not found. A name may hold a comma, so it is never split."""
    if _SEPARATOR.search(name):
        return f" {name!r:.60} is read as one name. Write several as a list: [first, second]."
    return ""
