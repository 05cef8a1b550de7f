"""The stores that ``RULE_STORES`` lists: making them, and keeping what they hold up to date."""

import logging
from collections.abc import Collection, Hashable
from functools import lru_cache
from threading import RLock
from typing import Any, NamedTuple, Protocol

from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed
from django.utils.module_loading import import_string

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.registry import registry_cache
from goiter_authz._core.rule import Principal, Rule
from goiter_authz._core.settings import get_setting
from goiter_authz._engine.rules.file_rules import StorePolicy, rules_naming
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.dead_rules.diagnosis import find_problems, report_problems
from goiter_authz._languages.dead_rules.in_files import file_role_finder, uses_in_files
from goiter_authz._languages.dead_rules.likely_slips import slips_in_files
from goiter_authz._languages.files.document import Document
from goiter_authz.models._references import Location, policy_location

logger = logging.getLogger("goiter_authz")


class Store(Protocol):
    """What the engine needs of a ``stores.RuleStore``, which is in a layer above it."""

    _is_our_tables: bool
    _opens_at_start: bool

    def version(self) -> Hashable: ...

    def _documents(self) -> list[Document]: ...

    def _files(self) -> list[str]: ...


class CachedStore:
    """A store, with the last valid policy that it gave. All threads share one."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._lock = RLock()
        self._policy: StorePolicy | None = None
        self._version: Hashable = None
        self._by_location: dict[Location, CachedStore] = {}

    def for_present_location(self) -> "CachedStore":
        """A store that may read the database has a policy for each database and schema."""
        if self.store._opens_at_start:
            return self
        return self._by_location.setdefault(policy_location(), CachedStore(self.store))

    def policy(self) -> StorePolicy:
        """The store's policy, loaded again if its version has changed.

        If the new content is invalid, the previous policy stays in force. If there is no previous
        one, this raises PolicyError.
        """
        version = self.store.version()
        with self._lock:
            if self._policy is not None and version == self._version:
                return self._policy
            try:
                self._policy = self._load()
            except PolicyError as error:
                if self._policy is None:
                    raise
                logger.error("The policy is broken, so the last good one stays.\n%s", error)
            self._version = version  # even if it is broken, so that it is read only once
            return self._policy

    def _load(self) -> StorePolicy:
        documents = self.store._documents()
        policy = StorePolicy(documents)
        problems = find_problems(uses_in_files(documents), file_role_finder(documents))
        report_problems(problems)
        for problem in problems + slips_in_files(documents):
            logger.warning("%s", problem)  # a running server shows few of Python's warnings
        return policy


class ConfiguredStores(NamedTuple):
    uses_tables: bool  # do the rules in our own tables count?
    others: tuple[CachedStore, ...]


@registry_cache
def configured_stores() -> ConfiguredStores:
    """The stores in the settings. They are made once, and again only if the settings change."""
    uses_tables = False
    others = []
    for entry in get_setting("RULE_STORES"):
        store = _make_store(entry)
        if store._is_our_tables:
            uses_tables = True
        else:
            others.append(CachedStore(store))
    return ConfiguredStores(uses_tables, tuple(others))


def _make_store(entry: object) -> Store:
    if (
        not isinstance(entry, dict)
        or "BACKEND" not in entry
        or any(key not in ("BACKEND", "OPTIONS") for key in entry)
    ):
        raise ImproperlyConfigured(
            f"Each of RULE_STORES has a BACKEND, and may have OPTIONS: {entry!r}."
        )

    backend = entry["BACKEND"]
    try:
        store_class = import_string(backend)
        store: Store = store_class(**entry.get("OPTIONS", {}))
    except (AttributeError, ImportError, TypeError) as error:
        raise ImproperlyConfigured(f"The rule store {backend!r} cannot be made: {error}") from error
    if not hasattr(store, "_is_our_tables"):
        raise ImproperlyConfigured(f"{backend!r} does not extend RuleStore.")
    return store


def _forget_stores_on_setting_change(setting: str, **kwargs: Any) -> None:
    if setting == "GOITER_AUTHZ":
        configured_stores.cache_clear()  # type: ignore[attr-defined]


setting_changed.connect(_forget_stores_on_setting_change)


def open_file_stores() -> None:
    """Load the stores that read files, so that a broken file fails now and not at a first check."""
    for cached_store in configured_stores().others:
        if cached_store.store._opens_at_start:
            cached_store.policy()


def rules_from_stores(
    snapshot: Snapshot, config: ModelConfig | None, principals: Collection[Principal] | None
) -> list[Rule]:
    """The rules on a model that name these principals, from every store but our own tables.

    With None for ``principals``, they are everybody's rules.
    """

    def read() -> list[Rule]:
        # One version of each store serves the whole request.
        policies = snapshot.cache.get_or_read(("policies",), _current_policies)
        rules = []
        for policy in policies:
            rules += policy.rules_for_model(snapshot, config, report=_log_once)
        return rules

    everybodys_rules = snapshot.cache.get_or_read(("file rules", config), read)
    if principals is None:
        return list(everybodys_rules)  # a copy, since the cache keeps the original
    return rules_naming(everybodys_rules, principals)


def names_used_by_stores(kind: str) -> set[str]:
    """The names of the groups, or of the roles, that the stores' rules refer to."""
    specs = []
    for policy in _current_policies():
        for document in policy.documents:
            specs += document.rules

    names = set()
    for spec in specs:
        for name in (spec.accessor, spec.group, spec.role):
            if name is not None and name.kind == kind:
                names.add(name.name)
    return names


def _current_policies() -> list[StorePolicy]:
    return [store.for_present_location().policy() for store in configured_stores().others]


@lru_cache(maxsize=1024)  # or else every request would repeat the warning
def _log_once(where: str, message: str) -> None:
    logger.warning("%s: %s", where, message)
