"""The switch behind ``testing.allow_all``."""

from contextlib import AbstractContextManager

from goiter_authz._core.block_value import BlockValue

_open = BlockValue[bool]("allow_all")


def allows_all() -> bool:
    return bool(_open.get())


def allowing_all() -> AbstractContextManager[None]:
    return _open.holding(True)
