"""How objects, accessors and text that users wrote appear in messages."""

from collections.abc import Iterable
from difflib import get_close_matches

from django.db.models import Model
from django.utils.translation import gettext

# Comparing strings is slow for long ones, and a misspelt name can come from a user.
_MAX_COMPARED_LENGTH = 100


def escape_unprintable(text: object) -> str:
    """Spell out line breaks and control characters, so that users' text cannot forge a log line."""
    return "".join(_escape_character(character) for character in str(text))


def _escape_character(character: str) -> str:
    if character.isprintable():
        return character
    return repr(character)[1:-1]  # without the quotes


def quoted(text: object) -> str:
    return f'"{escape_unprintable(text)}"'


def display_name(value: object) -> str:
    """Name an object as ``invoice "42"``, a model as ``billing.Invoice``, and the rest by repr."""
    if isinstance(value, Model):
        return f"{value._meta.verbose_name} {quoted(value)}"
    if isinstance(value, type) and issubclass(value, Model):
        return value._meta.label
    return repr(value)


def accessor_name(accessor: object) -> str:
    """Name a user, an anonymous user or an operator."""
    if isinstance(accessor, Model):
        return display_name(accessor)
    if getattr(accessor, "is_anonymous", True):
        return gettext("an anonymous user")
    return escape_unprintable(accessor)


def did_you_mean(unknown_name: object, known_names: Iterable[str]) -> str:
    """Return a sentence, with a leading space, that suggests a known name. "" if none is close."""
    names_by_lowercase = {name.lower(): name for name in known_names}
    lowercase_name = str(unknown_name)[:_MAX_COMPARED_LENGTH].lower()
    matches = get_close_matches(lowercase_name, names_by_lowercase, n=1)
    if not matches:
        return ""
    suggestion = names_by_lowercase[matches[0]]
    return f" Did you mean {suggestion!r}?"
