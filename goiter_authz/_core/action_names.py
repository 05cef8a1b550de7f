"""How actions are spelt. This module can be imported without Django settings."""

from collections.abc import Iterable

from django.core.exceptions import ImproperlyConfigured

from goiter_authz._core.exceptions import PolicyError

MAX_ACTION_LENGTH = 255
ALL_ACTIONS = "*"

# Other spellings of Django's four default actions.
ACTION_SYNONYMS = {"read": "view", "create": "add", "update": "change", "destroy": "delete"}


def clean_action(action: object) -> str:
    """Return an action in the spelling that is stored, or raise ``PolicyError``."""
    if not isinstance(action, str):
        raise PolicyError(f"An action is a word such as 'view', or a Role, not {action!r}.")
    if not action or " " in action or not action.isprintable():
        raise PolicyError(f"The action {action!r} is not one word. Give several as a list.")
    if ALL_ACTIONS in action and action != ALL_ACTIONS:
        raise PolicyError(f"The action {action!r} is no pattern: '*' stands only alone.")
    if len(action) > MAX_ACTION_LENGTH:
        raise PolicyError(f"An action has at most {MAX_ACTION_LENGTH} characters.")
    return ACTION_SYNONYMS.get(action, action)


def check_declarations(actions: Iterable[object], place: str) -> None:
    """Raise ``ImproperlyConfigured`` unless each of these can be declared as an action."""
    for action in actions:
        if not isinstance(action, str) or action == ALL_ACTIONS:
            raise ImproperlyConfigured(f"{place} takes names such as 'export', not {action!r}.")
        try:
            clean_action(action)
        except PolicyError as error:
            raise ImproperlyConfigured(f"{place}: {error}") from None
