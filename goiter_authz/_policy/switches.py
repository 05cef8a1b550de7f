"""The switch behind ``testing.allow_all``."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# A list, so that closing the block also closes it for tasks that copied the context.
_blocks: ContextVar[list[bool] | None] = ContextVar("goiter_authz_allow_all", default=None)


def allows_all() -> bool:
    return bool(_blocks.get())


@contextmanager
def allowing_all() -> Iterator[None]:
    block = [True]
    token = _blocks.set(block)
    try:
        yield
    finally:
        block.clear()
        _blocks.reset(token)
