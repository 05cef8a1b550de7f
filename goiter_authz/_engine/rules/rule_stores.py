"""The configured stores, and the rules of those that are not our tables."""

import logging
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from threading import RLock
from typing import Any, NamedTuple

from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed
from django.db.models import Model
from django.utils.module_loading import import_string

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.constants import OMITTED
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.registry import ModelConfig, registry_cache
from goiter_authz._core.rule import Principal, Rule
from goiter_authz._core.settings import get_setting
from goiter_authz._engine.rules.file_rules import (
    FileRuleResolver,
    NoScope,
    ResolvedFileRule,
    tying_tenants,
)
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.files.name_syntax import Name, Place
from goiter_authz._languages.files.problems import Problems
from goiter_authz._languages.files.role_parser import Definition, flatten
from goiter_authz._languages.files.rule_file_parser import Document, NamedSpec, RuleSpec
from goiter_authz._sql.select_rules import select_role_actions

logger = logging.getLogger("goiter_authz")


class Policy:
    """The checked content of one store."""

    def __init__(self, documents: Sequence[Document]) -> None:
        self.documents = documents
        problems = Problems()
        for group in (group for document in documents for group in document.groups[:1]):
            problems.add(
                group.where,
                "Groups live in the database. Load them with 'manage.py authz load', and leave "
                "them out of a store's files.",
            )
        self.roles = file_roles([role for each in documents for role in each.roles], problems)
        problems.raise_any()
        # Rules that name nothing in the database are made once; the others in each request.
        self.fixed: dict[type[Model] | None, list[Rule]] = defaultdict(list)
        self.open: dict[type[Model] | None, list[RuleSpec]] = defaultdict(list)
        for spec in (spec for document in documents for spec in document.rules):
            model = spec.config.model if spec.config else None
            if spec.accessor.kind != "audience" or spec.group or spec.role or spec.scope is OMITTED:
                self.open[model].append(spec)
            else:
                written = ResolvedFileRule(spec, Principal(*spec.accessor[:2]), None, spec.scope)
                self.fixed[model].append(written.rule(frozenset([spec.action])))

    def rules(self, snapshot: Snapshot, config: ModelConfig | None) -> list[Rule]:
        models = (None, *(config.lineage if config else ()))
        specs = [spec for model in models for spec in self.open.get(model, ())]
        fixed = [rule for model in models for rule in self.fixed.get(model, ())]
        return [*fixed, *self.resolve(snapshot, specs, _log_once)]

    def resolve(self, snapshot: Snapshot, specs: Sequence[RuleSpec], report: Any) -> Iterator[Rule]:
        """A rule that names something missing is void, unless it could still deny somebody."""
        resolver = FileRuleResolver(snapshot, specs, self.roles)
        found: list[tuple[ResolvedFileRule, Any]] = []
        for spec in specs:
            try:
                written = resolver.written(spec)
            except PolicyError as error:
                report(spec.where, str(error))
                if not (spec.deny and isinstance(error, NoScope)):
                    continue
                written = resolver.written(spec._replace(scope=None))
            try:
                found.append((written, self._actions(resolver, written)))
            except PolicyError as error:
                report(spec.where, str(error))
                found += [(written, frozenset([ALL_ACTIONS]))] * spec.deny
        tying = tying_tenants(snapshot, [written for written, _ in found])
        for written in tying:
            report(written.spec.where, "The rule would tie two tenants together.")
        void = {id(written) for written in tying if not written.spec.deny}
        found = [each for each in found if id(each[0]) not in void]
        held = select_role_actions(snapshot.sql(), {r for _, r in found if isinstance(r, int)})
        return (written.rule(held.get(actions, actions)) for written, actions in found)

    def _actions(self, resolver: FileRuleResolver, written: ResolvedFileRule) -> object:
        """The actions, or the key of the stored role that has them."""
        role = written.spec.role
        if role is None:
            return frozenset([written.spec.action])
        for scope in resolver.directory.places(role, written.scope):
            if role._replace(scope=scope) in self.roles:
                return self.roles[role._replace(scope=scope)]
        return resolver.directory.find(role, written.scope).key


def file_roles(roles: Iterable[NamedSpec], problems: Problems) -> dict[Name, frozenset[str]]:
    by_name: dict[Name, NamedSpec] = {}
    for role in roles:
        if by_name.setdefault(role.name, role) is not role:
            problems.add(role.where, f"It is also defined at {by_name[role.name].where}.")

    def meant(link: Name, near: Place) -> Name:
        here = link._replace(scope=near)
        return (
            link
            if link.scope is not OMITTED
            else here
            if here in by_name
            else link._replace(scope=None)
        )

    return flatten(
        {
            name: Definition(role.where, role.content, [meant(e, name.scope) for e in role.links])
            for name, role in by_name.items()
        },
        problems,
        lambda name: name.name,
    )


@lru_cache(maxsize=1024)
def _log_once(where: str, message: str) -> None:
    logger.warning("%s: %s", where, message)


class Source:
    """A store, with the last good policy that it gave."""

    def __init__(self, store: Any) -> None:
        self.store = store
        self._lock = RLock()
        self._good: Policy | None = None
        self._version: Hashable = None

    def policy(self) -> Policy:
        version = self.store.version()
        with self._lock:
            if self._good is None or version != self._version:
                try:
                    self._good = Policy(self.store._documents())
                except PolicyError as error:
                    if self._good is None:
                        raise
                    logger.error("The policy is broken, so the last good one stays.\n%s", error)
                self._version = version
            return self._good


class Stores(NamedTuple):
    database: bool
    others: tuple[Source, ...]


@registry_cache
def configured_stores() -> Stores:
    stores = [_build(each) for each in get_setting("RULE_STORES")]
    others = tuple(Source(store) for store in stores if not store._is_our_tables)
    return Stores(len(others) < len(stores), others)


def _build(given: Any) -> Any:
    if not isinstance(given, dict) or not {"BACKEND"} <= set(given) <= {"BACKEND", "OPTIONS"}:
        raise ImproperlyConfigured(
            f"Each of RULE_STORES has a BACKEND, and may have OPTIONS: {given!r}."
        )
    try:
        store = import_string(given["BACKEND"])(**given.get("OPTIONS", {}))
    except (AttributeError, ImportError, TypeError) as error:
        raise ImproperlyConfigured(
            f"The rule store {given['BACKEND']!r} cannot be made: {error}"
        ) from error
    if not hasattr(store, "_is_our_tables"):
        raise ImproperlyConfigured(f"{given['BACKEND']!r} does not extend RuleStore.")
    return store


def _reset(setting: str, **kwargs: Any) -> None:
    if setting == "GOITER_AUTHZ":
        configured_stores.cache_clear()  # type: ignore[attr-defined]


setting_changed.connect(_reset)


def open_file_stores() -> None:
    """Fail now if a store's files are broken, not at the first check."""
    for source in configured_stores().others:
        if source.store._opens_at_start:
            source.policy()


def rules_from_stores(
    snapshot: Snapshot, config: ModelConfig | None, principals: Collection[Principal] | None
) -> list[Rule]:
    def read() -> list[Rule]:
        # One version of each store serves the whole request.
        policies = snapshot.cache.get_or_read(
            ("policies",), lambda: [s.policy() for s in configured_stores().others]
        )
        return [rule for policy in policies for rule in policy.rules(snapshot, config)]

    found = snapshot.cache.get_or_read(("file rules", config), read)
    return [rule for rule in found if principals is None or rule.accessor in principals]


def names_used_by_stores(kind: str) -> set[str]:
    """The names of the groups, or roles, that the stores' rules look up."""
    specs = (
        s for each in configured_stores().others for d in each.policy().documents for s in d.rules
    )
    named = (name for spec in specs for name in (spec.accessor, spec.group, spec.role))
    return {name.name for name in named if name and name.kind == kind}
