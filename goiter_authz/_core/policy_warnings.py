"""How a ``PolicyWarning`` reaches whoever wrote the rule: a programmer, or a manager on a page."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from goiter_authz._core.block_value import BlockValue
from goiter_authz._core.exceptions import PolicyWarning

# A warning points at the first line on the stack that is in none of these packages.
_LIBRARY_PACKAGES = frozenset({"goiter_authz", "django", "asgiref", "contextlib"})

_collected = BlockValue[list[str]]("policy_warnings")


def warn(message: str) -> None:
    """Emit a ``PolicyWarning``, unless a block is collecting them.

    Call it before the write commits, since a warnings filter can turn it into an exception.
    """
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, PolicyWarning, stacklevel=_level_of_host_code())
    elif message not in collected:
        collected.append(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather the block's warnings in a list instead of emitting them. The caller shows them.

    ``warnings.catch_warnings()`` is not thread-safe: it could show one tenant another's warning.
    """
    messages: list[str] = []
    with _collected.set_for_block(messages):
        yield messages


def _level_of_host_code() -> int:
    level = 0  # this function's own frame; its caller is at level 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_back is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in _LIBRARY_PACKAGES:
            break
        frame = frame.f_back
        level += 1
    return level
