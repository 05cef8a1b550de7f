"""How things are named in messages."""

from collections.abc import Iterable
from difflib import get_close_matches

from django.db.models import Model
from django.utils.translation import gettext


def escape_unprintable(text: object) -> str:
    """Users' text, with line breaks and control characters spelt out."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def quoted(text: object) -> str:
    return f'"{escape_unprintable(text)}"'


def display_name(thing: object) -> str:
    if isinstance(thing, Model):
        return f"{thing._meta.verbose_name} {quoted(thing)}"
    if isinstance(thing, type) and issubclass(thing, Model):
        return thing._meta.label
    return repr(thing)


def did_you_mean(word: object, known: Iterable[str]) -> str:
    """A sentence that suggests the closest known word, or nothing."""
    by_lower = {name.lower(): name for name in known}
    close = get_close_matches(str(word)[:100].lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def accessor_name(accessor: object) -> str:
    if isinstance(accessor, Model):
        return display_name(accessor)
    return (
        gettext("an anonymous user")
        if getattr(accessor, "is_anonymous", True)
        else escape_unprintable(accessor)
    )
