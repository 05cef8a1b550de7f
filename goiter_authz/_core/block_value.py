"""Values that hold for the length of a ``with`` block."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, TypeVar

_T = TypeVar("_T")


class BlockValue(Generic[_T]):
    """A context variable that ends with its block, even for a task that copied the context."""

    def __init__(self, name: str) -> None:
        self._box: ContextVar[list[_T] | None] = ContextVar(f"goiter_authz_{name}", default=None)

    def get(self) -> _T | None:
        box = self._box.get()
        return next(iter(box), None) if box else None

    @contextmanager
    def set_for_block(self, value: _T) -> Iterator[None]:
        box = [value]
        token = self._box.set(box)
        try:
            yield
        finally:
            box.clear()
            self._box.reset(token)
