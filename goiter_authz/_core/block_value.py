"""Values that hold for the length of a ``with`` block."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


@dataclass(slots=True)
class _Holder(Generic[_Value]):
    value: _Value | None


class BlockValue(Generic[_Value]):
    """A context variable whose value ends with its block.

    A task that starts inside a block copies the context, so with a plain ``ContextVar`` it would
    keep the value after the block has ended. Here the copies share one holder, which the block
    empties on its way out.
    """

    def __init__(self, name: str) -> None:
        self._holder: ContextVar[_Holder[_Value] | None] = ContextVar(
            f"goiter_authz_{name}", default=None
        )

    def get(self) -> _Value | None:
        """Return the value of the innermost block, or None if there is none or it has ended."""
        holder = self._holder.get()
        if holder is None:
            return None
        return holder.value

    @contextmanager
    def set_for_block(self, value: _Value) -> Iterator[None]:
        holder = _Holder(value)
        token = self._holder.set(holder)
        try:
            yield
        finally:
            holder.value = None
            self._holder.reset(token)
