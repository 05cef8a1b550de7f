"""Runs the host's code on a row, and records which other rows it reads.

Code reaches a row by a query, or from a cache on an instance that it already has. Queries are seen
by an execute wrapper. The caches of the row, and of each row that is taken from them, are swapped
for ones that report what is taken. All of it is undone when the call ends.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

from django.db import connections
from django.db.models import Model, QuerySet
from django.utils import functional

from goiter_authz._guards.reads.queried_rows import QueriedRows, rows_of_running_query

_PREFETCHED = "_prefetched_objects_cache"
_CACHED_PROPERTIES = (functools.cached_property, functional.cached_property)


@dataclass
class Reads:
    """What one call has read. Both are by ``id()``."""

    rows: dict[int, Model] = field(default_factory=dict)
    queries: dict[int, QueriedRows] = field(default_factory=dict)

    def include(self, other: Reads) -> None:
        self.rows.update(other.rows)
        self.queries.update(other.queries)


@dataclass
class Memos:
    """The values that code has left on one instance, as ``cached_property`` does.

    Nothing tells when one is used, so each later call is taken to read what went into them.
    """

    row: Model  # holding it keeps its id from being reused
    names: set[str] = field(default_factory=set)
    reads: Reads = field(default_factory=Reads)


class Recording(ExitStack):
    """Records one call, made inside its block. ``memos`` is by ``id()``, and outlives it."""

    def __init__(self, memos: dict[int, Memos]) -> None:
        super().__init__()
        self.reads = Reads()
        self._memos = memos
        self._watched_ids: set[int] = set()

    def start(self, row: Model) -> None:
        for connection in connections.all():
            self.enter_context(connection.execute_wrapper(self._note_query))
        self._watch(row)

    def _note_query(self, execute: Callable[..., object], sql: str, *args: Any) -> object:
        for queried in rows_of_running_query(str(sql)):
            self.reads.queries[id(queried)] = queried
        return execute(sql, *args)

    def _note_taken(self, value: object) -> None:
        if isinstance(value, QuerySet):
            value = value._result_cache
        for row in value if isinstance(value, list) else [value]:
            if isinstance(row, Model):
                self.reads.rows[id(row)] = row
                self._watch(row)

    def _watch(self, row: Model) -> None:
        if id(row) in self._watched_ids:
            return
        self._watched_ids.add(id(row))
        memos = self._memos.setdefault(id(row), Memos(row))
        self.reads.include(memos.reads)

        attributes = _extra_attributes(row)
        self.callback(self._note_new_memos, memos, attributes)  # runs after the swaps are undone
        self._swap(vars(row._state), "fields_cache", _WatchedDict(row._state.fields_cache))
        if _PREFETCHED in vars(row):
            self._swap(vars(row), _PREFETCHED, _WatchedDict(vars(row)[_PREFETCHED]))
        for name, value in attributes.items():
            if name in memos.names:
                continue
            if type(value) is list and all(isinstance(item, Model) for item in value):
                self._swap(vars(row), name, _WatchedList(value))  # as Prefetch(to_attr=) makes
            elif issubclass(type(value), Model) and not name.startswith("_"):
                self._note_taken(value)
            else:
                self._repeat_earlier_memo(memos, name)

    def _swap(
        self, holder: dict[str, Any], name: str, watched: _WatchedDict | _WatchedList
    ) -> None:
        original = holder[name]
        watched.report = self._note_taken
        holder[name] = watched

        def restore() -> None:
            watched.copy_into(original)
            if holder.get(name) is watched:
                holder[name] = original

        self.callback(restore)

    def _repeat_earlier_memo(self, memos: Memos, name: str) -> None:
        """A cached property that was filled unobserved is run again, to see what it reads."""
        descriptor = inspect.getattr_static(type(memos.row), name, None)
        if isinstance(descriptor, _CACHED_PROPERTIES):
            memos.names.add(name)
            self.callback(memos.reads.include, self.reads)
            # If it cannot run, its value was assigned, as an annotation's is.
            with suppress(Exception):
                descriptor.func(memos.row)

    def _note_new_memos(self, memos: Memos, before: dict[str, object]) -> None:
        for name, value in _extra_attributes(memos.row).items():
            if name not in before or before[name] is not value:
                memos.names.add(name)
                memos.reads.include(self.reads)


def _extra_attributes(row: Model) -> dict[str, object]:
    usual = {"_state", _PREFETCHED, *(column.attname for column in row._meta.fields)}
    return {name: value for name, value in vars(row).items() if name not in usual}


class _WatchedDict(dict[str, object]):
    report: Callable[[object], None]

    def __getitem__(self, name: str) -> object:
        value = super().__getitem__(name)
        self.report(value)
        return value

    def get(self, name: str, default: object = None) -> object:
        if name in self:
            return self[name]
        return default

    def copy_into(self, original: dict[str, object]) -> None:
        original.clear()
        original.update(self)

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return dict, (self.copy(),)


class _WatchedList(list[object]):
    report: Callable[[object], None]

    def _items(self) -> list[object]:
        return list(super().__iter__())

    def __iter__(self) -> Iterator[object]:
        self.report(self._items())
        return super().__iter__()

    def __reversed__(self) -> Iterator[object]:
        self.report(self._items())
        return super().__reversed__()

    def __len__(self) -> int:
        self.report(self._items())
        return super().__len__()

    def __getitem__(self, index: Any) -> Any:
        self.report(self._items())
        return super().__getitem__(index)

    def copy_into(self, original: list[object]) -> None:
        original[:] = self._items()

    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[object]]:
        return list, (list(self),)
