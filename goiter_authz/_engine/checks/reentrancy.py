"""Notices a code rule that asks, directly or not, the very question that it is deciding.

Code rules may ask further checks, so the checks and rule calls that are under way are kept on a
stack. A frame is a tuple that is equal for the same question. It has one of two shapes:

    (accessor, call)                          a check, from ``code_rules.py``
    (accessor, code rule, action, targets)    one call of a function, from ``code_rule_runner.py``
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Goes on the stack wherever a deny rule is entered.
DENY_RULE_MARK = object()

_stack: ContextVar[tuple[object, ...]] = ContextVar("goiter_authz_stack", default=())


@contextmanager
def under_way(*frames: object) -> Iterator[None]:
    """Keep these frames on the stack until the block ends."""
    token = _stack.set(_stack.get() + frames)
    try:
        yield
    finally:
        _stack.reset(token)


def is_under_way_or_raise(frame: object, action: object) -> bool:
    """Is this question being decided already? If so, the caller finds no allow on this path.

    That is not safe when a deny rule has been entered since, because a no could switch the deny
    off. In that case this raises RecursionError. ``action`` is only for the message.
    """
    stack = _stack.get()
    if frame not in stack:
        return False
    entered_since = stack[stack.index(frame) :]
    if DENY_RULE_MARK in entered_since:
        raise RecursionError(
            f"A deny rule asks the very check that it is deciding ({action!r}), which has no "
            "safe answer."
        )
    return True
