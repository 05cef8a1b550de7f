"""What a request remembers of its reads, and what makes it forget.

Inside ``cached()``, every snapshot shares one ``RequestCache``. It is dropped when a table that
decisions depend on is written, when such a write is rolled back, when a membership that was read
expires, and when a model or a code rule is registered. Outside, each snapshot has its own.

Each database and each schema has a cache to itself, since the same keys name other rows there.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from typing import Any, TypeAlias, TypeVar

from django.db.backends.base.base import BaseDatabaseWrapper

from goiter_authz._core.block_value import BlockValue
from goiter_authz._core.registry import registry_listeners
from goiter_authz._engine.snapshot.watched_tables import (
    is_schema_switch,
    is_write,
    names_watched_table,
)
from goiter_authz.models._references import Location

# Says what was read: a name, then whatever the result depends on, such as ("tenants", user_key).
Topic: TypeAlias = tuple[Hashable, ...]
# Each topic has its own type of result, which only the code that reads the topic knows.
_Cached: TypeAlias = Any

_KeyT = TypeVar("_KeyT", bound=Hashable)
_ValueT = TypeVar("_ValueT")


class RequestCache:
    """The results of reads. A topic holds either one result, or a result for each of many keys."""

    __slots__ = ("_results", "_results_by_key", "expires_at", "may_read_any_table")

    def __init__(self) -> None:
        self._results: dict[Topic, _Cached] = {}
        # None is kept for a key that was asked about and does not exist.
        self._results_by_key: dict[Topic, dict[Hashable, _Cached]] = {}
        self.expires_at: datetime | None = None
        # Conditions and code rules can read any table. Once they have, any write drops the cache.
        self.may_read_any_table = False

    def get_or_read(self, topic: Topic, read: Callable[[], _ValueT]) -> _ValueT:
        """The topic's result. ``read`` is called only the first time."""
        if topic not in self._results:
            self._results[topic] = read()
        result: _ValueT = self._results[topic]
        return result

    def has(self, topic: Topic) -> bool:
        return topic in self._results

    def store(self, topic: Topic, result: object) -> None:
        """Keep a result that came along with the read of something else."""
        self._results[topic] = result

    def get_or_read_many(
        self,
        topic: Topic,
        keys: Iterable[_KeyT],
        read: Callable[[list[_KeyT]], Mapping[_KeyT, _ValueT]],
    ) -> dict[_KeyT, _ValueT]:
        """The results for those of the keys that exist.

        ``read`` is called at most once, with the keys that were not asked about before. It leaves
        out those that do not exist.
        """
        known = self._results_by_key.setdefault(topic, {})
        distinct_keys = dict.fromkeys(keys)
        missing = [key for key in distinct_keys if key not in known]
        if missing:
            results: dict[_KeyT, _ValueT | None] = dict.fromkeys(missing)
            results.update(read(missing))
            known.update(results.items())
        return {key: known[key] for key in distinct_keys if known[key] is not None}

    def peek(self, topic: Topic, key: Hashable) -> _Cached | None:
        """One key's result, if it has been read and exists. This never reads."""
        known = self._results_by_key.get(topic)
        if known is None:
            return None
        return known.get(key)

    def store_many(self, topic: Topic, results: Mapping[_KeyT, object]) -> None:
        """Like ``store``, for a topic with a result for each key."""
        self._results_by_key.setdefault(topic, {}).update(results.items())

    def expire_by(self, moment: datetime) -> None:
        """Note that something in the cache stops being true at this moment."""
        if self.expires_at is None or moment < self.expires_at:
            self.expires_at = moment


class _CachedBlock:
    """The state of a ``cached()`` block: its present caches, and writes that may be rolled back."""

    def __init__(self) -> None:
        self.caches: dict[Location, RequestCache] = {}
        # For each connection with an uncommitted write, its list of commit hooks at the time.
        self.uncommitted: dict[BaseDatabaseWrapper, object] = {}

    def forget(self) -> None:
        # New caches, so that a read under way in another thread files its result in an old one.
        self.caches = {}

    def note_write(self, connection: BaseDatabaseWrapper) -> None:
        self.forget()
        self.uncommitted.pop(connection, None)
        if connection.in_atomic_block or not connection.autocommit:
            self.uncommitted[connection] = connection.run_on_commit

    def notice_rollbacks(self) -> None:
        # Django sends no signal for a rollback, but starts a new list of hooks at each.
        for connection, hooks in list(self.uncommitted.items()):
            if connection.run_on_commit is not hooks:
                self.note_write(connection)


_current_block = BlockValue[_CachedBlock]("request_cache")


@contextmanager
def cached() -> Iterator[None]:
    """Remember reads until the block ends, or the policy or a registered object is written."""
    block = _current_block.get()  # a nested block shares the outer one's cache
    if block is None:
        block = _CachedBlock()
    with _current_block.set_for_block(block):
        yield


def current_cache(location: Location, now: datetime) -> RequestCache:
    """The cache of the ``cached()`` block, emptied if it is stale. Outside one, a new cache."""
    block = _current_block.get()
    if block is None:
        return RequestCache()
    if block.uncommitted:
        block.notice_rollbacks()
    cache = block.caches.get(location)
    if cache is None or (cache.expires_at is not None and now >= cache.expires_at):
        cache = RequestCache()
        block.caches[location] = cache
    return cache


def clear_cache() -> None:
    block = _current_block.get()
    if block is not None:
        block.forget()


registry_listeners.append(clear_cache)


def clear_cache_on_write(
    execute: Callable[..., _ValueT],
    sql: object,
    params: object,
    many: bool,
    context: Mapping[str, Any],
) -> _ValueT:
    """An execute wrapper. Unlike signals, it sees ``update()``, ``bulk_create`` and raw SQL."""
    try:
        return execute(sql, params, many, context)
    finally:
        block = _current_block.get()
        if block is not None and _makes_stale(str(sql), block, context["connection"]):
            block.note_write(context["connection"])


def _makes_stale(sql: str, block: _CachedBlock, connection: BaseDatabaseWrapper) -> bool:
    if is_schema_switch(sql):
        # django-tenants repeats its switch before each query, and its schemas are told apart.
        return not hasattr(connection, "schema_name")
    if not is_write(sql):
        return False
    caches = list(block.caches.values())  # another thread may add one
    return any(cache.may_read_any_table for cache in caches) or names_watched_table(sql)
