"""The switch behind ``testing.allow_all``."""

from contextlib import AbstractContextManager

from goiter_authz._core.block_value import BlockValue

_open = BlockValue[bool]("allow_all")


def is_allow_all_active() -> bool:
    return bool(_open.get())


def allow_all_block() -> AbstractContextManager[None]:
    return _open.set_for_block(True)
