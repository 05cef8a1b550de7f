"""Lets a function see each INSERT, UPDATE and DELETE that the ORM runs, for one block.

Signals miss ``update()``, ``bulk_create()`` and ``bulk_update()``. But every ORM write is run by a
compiler that ``connection.ops.compiler()`` hands out. Connections belong to one thread, so wrapping
that method on the connection's own ``ops`` object affects nobody else. Raw SQL uses no compiler.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeAlias

from django.core.exceptions import ImproperlyConfigured
from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.sql import DeleteQuery
from django.db.models.sql.compiler import SQLCompiler

from goiter_authz._core.block_value import BlockValue
from goiter_authz._guards.writes.statements import Delete, Insert, Statement, Update
from goiter_authz.models._references import policy_database, unfiltered
from goiter_authz.models._write_lock import WriteLock


class Execution:
    """Runs a statement when called, and keeps what the database returned."""

    def __init__(self, compiler: SQLCompiler, run: Callable[[], object]) -> None:
        self._compiler = compiler
        self._run = run
        self._wrapper: Callable[[Callable[[], None]], None] | None = None
        self.result: object = None

    def __call__(self) -> None:
        if self._wrapper is None:
            self._run_now()
        else:
            self._wrapper(self._run_now)

    def _run_now(self) -> None:
        self.result = self._run()

    def wrap(self, wrapper: Callable[[Callable[[], None]], None]) -> None:
        """When the time comes, hand the wrapper the function that runs the statement."""
        self._wrapper = wrapper

    @property
    def row_count(self) -> int:
        """How many rows an UPDATE or DELETE matched, or 0 where the caller did not ask."""
        return self.result if isinstance(self.result, int) else 0

    def returned_values(self, attname: str) -> list[object] | None:
        """A column of each row that an INSERT returned, or None if it returned no such column."""
        names = [field.attname for field in getattr(self._compiler, "returning_fields", None) or ()]
        if attname not in names or not self.result or not isinstance(self.result, Sequence):
            return None
        return [row[names.index(attname)] for row in self.result]


# It must call the execution, or raise.
Interceptor: TypeAlias = Callable[[Statement, Execution], None]

_STATEMENT_CLASSES: dict[str, Callable[..., Statement]] = {
    "SQLInsertCompiler": Insert,
    "SQLUpdateCompiler": Update,
    "SQLDeleteCompiler": Delete,
}

_interceptor = BlockValue[Interceptor]("write_interceptor")


@contextmanager
def intercept_writes(interceptor: Interceptor) -> Iterator[None]:
    """Pass this thread's ORM writes to the interceptor, in place of that of an outer block."""
    with ExitStack() as stack:
        unwrapped = [
            connection for connection in connections.all() if not is_intercepted(connection)
        ]
        for connection in unwrapped:
            stack.enter_context(_wrap_compilers(connection))
        if unwrapped:
            _require_working_hook()
        with _interceptor.set_for_block(interceptor):
            yield


def is_intercepted(connection: BaseDatabaseWrapper) -> bool:
    return isinstance(vars(connection.ops).get("compiler"), _CompilerLookup)


class _CompilerLookup:
    """Stands in for ``connection.ops.compiler``."""

    def __init__(self, original: Callable[[str], type[SQLCompiler]]) -> None:
        self._original = original

    def __call__(self, compiler_name: str) -> type[SQLCompiler]:
        compiler_class: type = self._original(compiler_name)
        if compiler_name not in _STATEMENT_CLASSES:
            return compiler_class
        return _intercepting_subclass(compiler_class, compiler_name)


@contextmanager
def _wrap_compilers(connection: BaseDatabaseWrapper) -> Iterator[None]:
    attributes = vars(connection.ops)
    own_lookup = attributes.get("compiler")  # another library may have wrapped it too
    attributes["compiler"] = _CompilerLookup(connection.ops.compiler)
    try:
        yield
    finally:
        if own_lookup is None:
            del attributes["compiler"]
        else:
            attributes["compiler"] = own_lookup


@cache
def _intercepting_subclass(compiler_class: type, compiler_name: str) -> type[SQLCompiler]:
    base: type[SQLCompiler] = compiler_class
    statement_class = _STATEMENT_CLASSES[compiler_name]

    def execute_sql(self: SQLCompiler, *args: Any, **kwargs: Any) -> object:
        execution = Execution(self, lambda: base.execute_sql(self, *args, **kwargs))
        interceptor = _interceptor.get()
        if interceptor is None:
            execution()
        else:
            interceptor(statement_class(self.query, self.connection.alias), execution)
        return execution.result

    return type(base.__name__, (base,), {"execute_sql": execute_sql})


def _require_working_hook() -> None:
    """Try one write of each kind, and refuse to go on unless all three are intercepted.

    The hook is not documented API. If a Django version stops calling it, guarded requests must
    fail rather than write unchecked. The trial writes never reach the database while it works.
    """
    seen: set[type[Statement]] = set()

    def note(statement: Statement, execution: Execution) -> None:
        seen.add(type(statement))
        execution.result = [] if isinstance(statement, Insert) else 0

    trial_name = "write guard trial"
    with _interceptor.set_for_block(note):
        unfiltered(WriteLock).bulk_create([WriteLock(name=trial_name)])
        unfiltered(WriteLock).filter(name=trial_name).update(taken=True)
        DeleteQuery(WriteLock).delete_batch([trial_name], policy_database())
    if seen != {Insert, Update, Delete}:
        raise ImproperlyConfigured(
            "goiter_authz cannot check writes here: Django or the database backend does not run "
            "them through connection.ops.compiler(). Nothing was written."
        )
