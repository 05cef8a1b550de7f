"""Helpers for your tests.

This module is also a pytest plugin. pytest loads it before Django is set up, so it imports no
model until one of its functions is called.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from types import TracebackType
from typing import TYPE_CHECKING, Any, TypeVar, cast

from goiter_authz._core.allow_all import allow_all_block

if TYPE_CHECKING:
    from goiter_authz._core.constants import Accessor, FieldNames, Scope
    from goiter_authz._engine.api import Target
    from goiter_authz._engine.explain import Decision

__all__ = ["allow_all", "assert_can", "assert_cannot"]

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _AllowAll:
    """What ``allow_all()`` returns: a context manager that also decorates sync and async code."""

    def __init__(self) -> None:
        # A stack, so that one instance can be entered again while it is open.
        self._open_blocks: list[AbstractContextManager[None]] = []

    def __enter__(self) -> None:
        block = allow_all_block()
        self._open_blocks.append(block)
        block.__enter__()

    def __exit__(
        self,
        exc_type: type[BaseException] | None,
        exc_value: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        block = self._open_blocks.pop()
        block.__exit__(exc_type, exc_value, traceback)

    def __call__(self, function: _Function) -> _Function:
        if isinstance(function, type):
            raise TypeError("allow_all() decorates a function or a method, not a class.")

        @functools.wraps(function)
        async def async_wrapper(*args: Any, **kwargs: Any) -> object:
            with allow_all_block():
                return await function(*args, **kwargs)

        @functools.wraps(function)
        def sync_wrapper(*args: Any, **kwargs: Any) -> object:
            with allow_all_block():
                return function(*args, **kwargs)

        if inspect.iscoroutinefunction(function):
            return cast(_Function, async_wrapper)
        return cast(_Function, sync_wrapper)


def allow_all() -> _AllowAll:
    """Make every check pass and every list complete, in a ``with`` block or as a decorator."""
    return _AllowAll()


def assert_can(
    accessor: Accessor,
    action: str,
    target: Target = None,
    *,
    scope: Scope | None = None,
    fields: FieldNames = (),
) -> None:
    """Fail unless ``authz.can()`` is true. The failure explains the decision."""
    __tracebackhide__ = True  # pytest then shows the failure at the caller's line
    decision = _explain(accessor, action, target, scope, fields)
    if not decision.allowed:
        raise AssertionError(str(decision))


def assert_cannot(
    accessor: Accessor,
    action: str,
    target: Target = None,
    *,
    scope: Scope | None = None,
    fields: FieldNames = (),
) -> None:
    """Fail if ``authz.can()`` is true. The failure explains the decision."""
    __tracebackhide__ = True
    decision = _explain(accessor, action, target, scope, fields)
    if decision.allowed:
        raise AssertionError(str(decision))


def _explain(
    accessor: Accessor, action: str, target: Target, scope: Scope | None, fields: FieldNames
) -> Decision:
    __tracebackhide__ = True
    # These import models, so they must wait for app loading.
    from goiter_authz import authz
    from goiter_authz._writes.validation.asked_actions import check_asked_action

    decision = authz.explain(accessor, action, target, scope=scope, fields=fields)
    check_asked_action(action, target, scope)
    return decision


with suppress(ImportError):  # pytest is optional
    import pytest

    @pytest.fixture(name="allow_all")
    def _allow_all_fixture() -> Iterator[None]:
        """Make every check pass and every list complete, for the length of the test."""
        with allow_all_block():
            yield
