"""What a request remembers, and what makes it forget."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from typing import Any, TypeVar

from django.apps import apps
from django.db.models import Model

from goiter_authz._core.block_value import BlockValue
from goiter_authz._core.registry import (
    all_model_configs,
    fields_along,
    registry_cache,
    registry_listeners,
)
from goiter_authz._core.user_model import user_model
from goiter_authz._databases.base import CTE_PREFIX

_K = TypeVar("_K", bound=Hashable)
_V = TypeVar("_V")


class RequestCache(dict[tuple[Hashable, ...], Any]):
    """Results of reads, good until the first membership among them expires."""

    until: datetime | None = None
    may_read_any_table = False  # conditions and code rules can read any table

    def get_or_read(self, key: tuple[Hashable, ...], read: Callable[[], _V]) -> _V:
        if key not in self:
            self[key] = read()
        return self[key]  # type: ignore[no-any-return]

    def get_or_read_many(
        self,
        topic: tuple[Hashable, ...],
        keys: Iterable[_K],
        read: Callable[[list[_K]], Mapping[_K, _V]],
    ) -> dict[_K, _V]:
        """Those of the keys that exist, with one call to ``read`` for all not yet asked about."""
        asked = self.setdefault(topic, {})
        keys = list(keys)
        if missing := [key for key in dict.fromkeys(keys) if key not in asked]:
            found = read(missing)
            asked.update(dict.fromkeys(missing))
            asked.update(found)
        return {key: value for key in keys if (value := asked[key]) is not None}


class _Memory:
    def __init__(self) -> None:
        self.cache = RequestCache()
        self.uncommitted: dict[Any, object] = {}

    def forget(self) -> None:
        # A new dict, so that a read under way in another thread files its result in the old one.
        self.cache = RequestCache()

    def note_write(self, connection: Any) -> None:
        self.forget()
        self.uncommitted.pop(connection, None)
        if connection.in_atomic_block or not connection.autocommit:
            self.uncommitted[connection] = connection.run_on_commit

    def notice_rollbacks(self) -> None:
        # Django sends no signal for a rollback, but starts a new list of hooks at each.
        for connection, hooks in list(self.uncommitted.items()):
            if connection.run_on_commit is not hooks:
                self.note_write(connection)


_current = BlockValue[_Memory]("memory")
_active = _current.get


@contextmanager
def cached() -> Iterator[None]:
    """Remember reads until the block ends, or the policy or a registered object is written."""
    with _current.set_for_block(_active() or _Memory()):
        yield


def current_cache(now: datetime) -> RequestCache:
    memory = _active()
    if memory is None:
        return RequestCache()
    if memory.uncommitted:
        memory.notice_rollbacks()
    if memory.cache.until and now >= memory.cache.until:
        memory.forget()
    return memory.cache


def clear_cache() -> None:
    if memory := _active():
        memory.forget()


registry_listeners.append(clear_cache)

_READS = ("SELECT", f"WITH RECURSIVE {CTE_PREFIX}")
_WRITE = re.compile(r"\b(INSERT|UPDATE|DELETE|REPLACE|MERGE|TRUNCATE)\s", re.IGNORECASE)


@registry_cache
def _watched_tables() -> re.Pattern[str]:
    models: set[type[Model]] = {user_model()}
    for label in ("goiter_authz", "auth"):
        models.update(apps.get_app_config(label).get_models())
    for config in all_model_configs():
        paths = [way.path for way in config.parent_relations] + [
            owner.path for owner in config.owners
        ]
        models.add(config.model)
        for field in (each for path in paths if path for each in fields_along(config.model, path)):
            models.add(field.related_model)
            if field.many_to_many:
                models.add(getattr(field, "through", None) or field.remote_field.through)
    models.update([parent for model in models for parent in model._meta.get_parent_list()])
    fields: list[Any] = [field for model in models for field in model._meta.many_to_many]
    models.update(field.remote_field.through for field in fields)
    names = "|".join(re.escape(model._meta.db_table.strip('"')) for model in models)
    return re.compile(rf"\b({names})\b", re.IGNORECASE)


def clear_cache_on_write(execute: Any, sql: Any, params: Any, many: bool, context: Any) -> Any:
    """An execute wrapper: unlike signals, it sees ``update()``, ``bulk_create`` and raw SQL."""
    try:
        return execute(sql, params, many, context)
    finally:
        if memory := _active():
            text = str(sql)
            is_write = not text.startswith(_READS) and _WRITE.search(text)
            if is_write and (memory.cache.may_read_any_table or _watched_tables().search(text)):
                memory.note_write(context["connection"])
