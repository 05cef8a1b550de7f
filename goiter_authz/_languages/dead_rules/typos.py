"""Whether one word is a mistyping of another.

An action needs no declaration, so a false alarm is easy: "review" is close to "view", and
"delegate" to "delete". Only a difference of one keystroke counts, and not every such difference.
"""

import re
from collections.abc import Iterable

# Real words that are one keystroke away from a built-in action.
_ORDINARY_WORDS = frozenset({"charge", "chance", "crate", "cremate", "deplete", "ready"})

# In a shorter word, another letter makes another word: "lock" and "look", "mute" and "mate".
_MIN_LENGTH_FOR_WRONG_LETTER = 5

_SEPARATORS = re.compile(r"[\W_]+")


def intended_word(word: str, known_words: Iterable[str]) -> str | None:
    """The known word that this one is a mistyping of, if there is one."""
    known_by_letters = {_letters(known): known for known in known_words}
    letters = _letters(word)
    if not letters:
        return None
    if letters in known_by_letters:
        return known_by_letters[letters]
    if letters in _ORDINARY_WORDS:
        return None
    for known_letters, known in known_by_letters.items():
        if _is_one_keystroke_from(letters, known_letters):
            return known
    return None


def _letters(word: str) -> str:
    """The word without what people vary freely: letter case and punctuation."""
    return _SEPARATORS.sub("", word).casefold()


def _is_one_keystroke_from(typed: str, known: str) -> bool:
    start = 0
    while start < min(len(typed), len(known)) and typed[start] == known[start]:
        start += 1
    typed_rest = typed[start:]
    known_rest = known[start:]
    if len(known) < 3 or typed_rest[:1].isdigit() or known_rest[:1].isdigit():
        return False  # "approve_1" and "approve_2" are two actions

    if typed_rest[:2] == known_rest[:2][::-1] and typed_rest[2:] == known_rest[2:]:
        return True  # two letters have changed places
    if typed_rest == known_rest[1:]:
        return True  # a letter is missing
    if start == 0:
        return False  # "block" is not "lock", and "resign" is not "design"
    if typed_rest[1:] == known_rest:
        return True  # there is a letter too many
    return len(known) >= _MIN_LENGTH_FOR_WRONG_LETTER and typed_rest[1:] == known_rest[1:]
