"""Helpers for your tests. It is also a pytest plugin, so it imports no model until it is used."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING, Any, TypeVar, cast

from goiter_authz._core.allow_all import allow_all_block

if TYPE_CHECKING:
    from goiter_authz._core.constants import Accessor, FieldNames, Scope
    from goiter_authz._engine.api import Target

__all__ = ["allow_all", "assert_can", "assert_cannot"]

_F = TypeVar("_F", bound=Callable[..., Any])


class _AllowAll:
    def __init__(self) -> None:
        self._open: list[AbstractContextManager[None]] = []

    def __enter__(self) -> None:
        self._open.append(allow_all_block())
        self._open[-1].__enter__()

    def __exit__(self, *error: Any) -> None:
        self._open.pop().__exit__(*error)

    def __call__(self, function: _F) -> _F:
        if isinstance(function, type):
            raise TypeError("allow_all() decorates a function or a method, not a class.")

        async def awaited(*args: Any, **kwargs: Any) -> Any:
            with allow_all_block():
                return await function(*args, **kwargs)

        def called(*args: Any, **kwargs: Any) -> Any:
            with allow_all_block():
                return function(*args, **kwargs)

        wrapper = awaited if inspect.iscoroutinefunction(function) else called
        return cast(_F, functools.wraps(function)(wrapper))


def allow_all() -> _AllowAll:
    """A block or decorator in which every check passes and every list is whole."""
    return _AllowAll()


def assert_can(
    accessor: Accessor,
    action: str,
    target: Target = None,
    *,
    scope: Scope | None = None,
    fields: FieldNames = (),
) -> None:
    """Fail, with the explanation, unless ``can`` is true."""
    __tracebackhide__ = True
    _expect(True, accessor, action, target, scope=scope, fields=fields)


def assert_cannot(
    accessor: Accessor,
    action: str,
    target: Target = None,
    *,
    scope: Scope | None = None,
    fields: FieldNames = (),
) -> None:
    """Fail, with the explanation, if ``can`` is true."""
    __tracebackhide__ = True
    _expect(False, accessor, action, target, scope=scope, fields=fields)


def _expect(allowed: bool, *question: Any, **terms: Any) -> None:
    __tracebackhide__ = True
    from goiter_authz import authz

    decision = authz.explain(*question, **terms)
    if decision.allowed != allowed:
        raise AssertionError(str(decision))


with suppress(ImportError):
    import pytest

    @pytest.fixture(name="allow_all")
    def _allow_all_fixture() -> Iterator[None]:
        """Every check passes and every list is whole, for the length of the test."""
        with allow_all_block():
            yield
