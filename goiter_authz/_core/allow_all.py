"""The switch behind ``testing.allow_all``, which makes every check pass."""

from contextlib import AbstractContextManager

from goiter_authz._core.block_value import BlockValue

_allow_all = BlockValue[bool]("allow_all")


def is_allow_all_active() -> bool:
    return bool(_allow_all.get())


def allow_all_block() -> AbstractContextManager[None]:
    """Return a context manager inside which every check passes."""
    return _allow_all.set_for_block(True)
