"""Loads the rules for a question, from every source but code.

These are the sources:

1. The ``RoleAccess`` table, if ``uses_tables``.
2. The other entries of ``RULE_STORES``, such as files. ``from_stores`` gives these alone.
3. Django's model permissions, with ``MODEL_PERMISSIONS``.
4. An operator's roles.
5. Seats in the host's membership tables.
6. Ownership.

``from_other_sources`` gives 2, 3, 4 and one accessor's 5, whose rules are all in memory.
Everybody's seats are too many for that, so ``of_all_seats`` reads those in some scopes.

Rules are loaded for all actions at once, so that one read serves every check in a request.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence

from django.utils.translation import gettext as _

from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.membership_tables import membership_tables
from goiter_authz._core.model_config import ModelConfig, all_model_configs
from goiter_authz._core.operator import Operator
from goiter_authz._core.rule import EVERYBODY, ON_EVERYTHING, Principal, Rule
from goiter_authz._core.rule_origins import BuiltIn, Origin
from goiter_authz._core.settings import get_setting
from goiter_authz._core.wording import quoted
from goiter_authz._engine.identity import Identity
from goiter_authz._engine.rules.model_permissions import (
    model_permissions_of_user,
    model_permissions_on_model,
)
from goiter_authz._engine.rules.object_rules import (
    ObjectRules,
    OwnershipRules,
    groups_and_scopes_around,
    rules_by_object,
)
from goiter_authz._engine.rules.ownership import (
    AccessorOwnership,
    ownership_placeholder,
    rules_of_all_owners,
)
from goiter_authz._engine.rules.rule_stores import configured_stores, rules_from_stores
from goiter_authz._engine.rules.seat_rules import rules_of_seats_at, rules_of_users_seats
from goiter_authz._engine.snapshot.accessor_groups import AccessorGroups
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.select_rules import (
    select_allows,
    select_model_level_rules,
    select_rules_for_list,
    select_rules_for_objects,
)

# A tuple, so that it is no user's key, and not the None of an anonymous user either.
_EVERYBODYS_CACHE_KEY = ("everybody",)
_OBJECT_RULES = "object rules"


class RuleLoader:
    """Loads the rules that name one accessor or, with no ``groups``, everybody's rules.

    ========================  ==================  =======================  ============  ======
    Method                    Narrowed to         Stored rules on objects  Ownership     Cached
    ========================  ==================  =======================  ============  ======
    for_objects               each row            those on the row         real owners   yes
    for_relations             each row            those on the row         real owners   no
    for_no_target             the scopes given    none                     none          yes
    for_model                 a model             only the denies          none          yes
    for_list                  a model             as patterns              placeholders  yes
    for_impersonation_list    a model             one by one               none          no
    for_entering              a model's allows    as patterns              none          yes
    ========================  ==================  =======================  ============  ======

    The two options are for delegation, which asks what an actor holds. Such a loader needs a
    snapshot of its own, so that nobody else reads its results from the cache.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        groups: AccessorGroups | None = None,
        *,
        ignored_origins: Collection[Origin | None] = (),
        ignores_impersonation_limits: bool = False,
    ) -> None:
        self.snapshot = snapshot
        self.ignores_impersonation_limits = ignores_impersonation_limits
        self._groups = groups
        self._ignored_origins = ignored_origins
        self._cache_key: Hashable = groups.identity.cache_key if groups else _EVERYBODYS_CACHE_KEY

    @property
    def uses_tables(self) -> bool:
        """Is the ``RoleAccess`` table one of the configured stores?"""
        return configured_stores().uses_tables

    def for_objects(self, config: ModelConfig, keys: Iterable[Key]) -> dict[Key, ObjectRules]:
        """For each stored row, the rules whose target and scope include it."""

        def read(missing: list[Key]) -> dict[Key, ObjectRules]:
            relations = self.snapshot.relations(config, missing)
            return self.for_relations(config, list(relations.values()))

        topic = (_OBJECT_RULES, self._cache_key, config)
        return self.snapshot.cache.get_or_read_many(topic, keys, read)

    def for_relations(
        self, config: ModelConfig, objects: Sequence[ObjectRelations]
    ) -> dict[Key, ObjectRules]:
        """Like ``for_objects``, for relations that the caller supplies. Nothing is cached."""
        if not objects:
            return {}
        rules = []
        if self.uses_tables:
            groups, scopes = groups_and_scopes_around(objects)
            rules = select_rules_for_objects(
                self.snapshot.sql(),
                self._principals,
                config,
                keys=[relations.key for relations in objects],
                groups=groups,
                scopes=scopes,
            )
        if self._groups is None:
            rules += self.of_all_seats({scope for row in objects for scope in row.scopes})
        rules = self._without_ignored(rules + self.from_other_sources(config))
        return rules_by_object(config, rules, objects, self._ownership_rules())

    def for_no_target(self, scopes: frozenset[RowRef]) -> Sequence[Rule]:
        """The rules for a check that has no target, asked in these scopes."""

        def read() -> list[Rule]:
            rules = []
            if self.uses_tables:
                sql = self.snapshot.sql()
                rules = select_rules_for_objects(sql, self._principals, None, scopes=scopes)
            rules += self.of_all_seats(scopes)
            rules = self._without_ignored(rules + self.from_other_sources(None))
            return [
                rule
                for rule in rules
                if rule.concerns_model(None) and rule.applies_in_scopes(scopes)
            ]

        return self.snapshot.cache.get_or_read(("no target", self._cache_key, scopes), read)

    def for_model(self, config: ModelConfig) -> Sequence[Rule]:
        """The model-level rules on a model, and at least every deny on its rows."""

        def read() -> list[Rule]:
            rules = []
            if self.uses_tables:
                rules = select_model_level_rules(self.snapshot.sql(), self._principals, config)
            return self._without_ignored(rules + self.from_other_sources(config))

        return self.snapshot.cache.get_or_read(("model", self._cache_key, config), read)

    def for_list(self, config: ModelConfig) -> Sequence[Rule]:
        """The rules for a list of a model's rows.

        There can be very many stored rules on single objects, so those stay in the database, and
        one pattern stands for all that are alike. Ownership comes as a rule for each relation.
        """

        def read() -> list[Rule]:
            rules = []
            if self.uses_tables:
                rules = select_rules_for_list(self.snapshot.sql(), self._principals, config)
            if get_setting("OWNERSHIP"):
                rules += [ownership_placeholder(relation, config) for relation in config.owners]
            return rules + self.from_other_sources(config)

        return self.snapshot.cache.get_or_read(("list", self._cache_key, config), read)

    def for_impersonation_list(self, config: ModelConfig) -> Sequence[Rule]:
        """Like ``for_list``, with the rules on single objects one by one, and no ownership."""
        rules = []
        if self.uses_tables:
            sql = self.snapshot.sql()
            rules = select_rules_for_list(sql, self._principals, config, as_patterns=False)
        return rules + self.from_other_sources(config)

    def for_entering(self, config: ModelConfig) -> Sequence[Rule]:
        """The allows of ``for_list``, without ownership. One query serves every model."""

        def read_stored_allows() -> list[Rule]:
            if not self.uses_tables:
                return []
            return select_allows(self.snapshot.sql(), self._principals)

        def read() -> list[Rule]:
            stored = self.snapshot.cache.get_or_read(
                ("allows", self._cache_key), read_stored_allows
            )
            rules = stored + self.from_other_sources(config)
            return [rule for rule in rules if not rule.deny and rule.concerns_model(config)]

        return self.snapshot.cache.get_or_read(("entering", self._cache_key, config), read)

    def from_stores(self) -> list[Rule]:
        """The rules of every store but the ``RoleAccess`` table, whatever they are about."""
        by_origin = {}  # a rule that concerns several models is given for each, and counts once
        for config in (None, *all_model_configs()):
            for rule in rules_from_stores(self.snapshot, config, self._principals):
                by_origin[rule.origin] = rule
        return list(by_origin.values())

    def of_all_seats(self, scopes: Collection[RowRef]) -> list[Rule]:
        """For everybody's loader, the allows of the seats in these scopes. For others, none."""
        if self._groups is not None or not membership_tables():
            return []
        topic = ("all seats", frozenset(scopes))
        return self.snapshot.cache.get_or_read(
            topic, lambda: rules_of_seats_at(self.snapshot, scopes)
        )

    def from_other_sources(self, config: ModelConfig | None) -> list[Rule]:
        """Django's model permissions, the other stores' rules, seats and an operator's roles."""
        rules = []
        if config and get_setting("MODEL_PERMISSIONS"):
            rules += self._model_permissions(config)
        if configured_stores().others:
            rules += rules_from_stores(self.snapshot, config, self._principals)
        if self._groups and self._groups.seats:
            rules += rules_of_users_seats(self.snapshot)
        operator = self._groups.identity.operator if self._groups else None
        if operator and operator.permissions:
            rules.append(_rule_for_operator(operator))
        return rules

    @property
    def _principals(self) -> frozenset[Principal] | None:
        """Whose rules to load. None means everybody's."""
        if self._groups is None:
            return None
        return self._groups.principals

    def _without_ignored(self, rules: list[Rule]) -> list[Rule]:
        if not self._ignored_origins:
            return rules
        return [rule for rule in rules if rule.origin not in self._ignored_origins]

    def _model_permissions(self, config: ModelConfig) -> list[Rule]:
        if self._groups is None:
            return model_permissions_on_model(config)
        user_key = self._groups.identity.user_key
        if user_key is None:
            return []
        permissions = self.snapshot.cache.get_or_read(
            ("permissions", user_key), lambda: model_permissions_of_user(user_key)
        )
        return [rule for rule in permissions if rule.concerns_model(config)]

    def _ownership_rules(self) -> OwnershipRules | None:
        if not get_setting("OWNERSHIP"):
            return None
        if self._groups is None:
            return rules_of_all_owners
        return AccessorOwnership(self._groups).rules_on


def cached_object_rules(
    snapshot: Snapshot, identity: Identity, config: ModelConfig, key: Key
) -> ObjectRules | None:
    """What ``for_objects`` has already loaded for this accessor and row, if anything."""
    return snapshot.cache.peek((_OBJECT_RULES, identity.cache_key, config), key)


def _rule_for_operator(operator: Operator) -> Rule:
    """An operator's permissions act as one allow at ROOT."""
    roles = ", ".join(quoted(role) for role in sorted(operator.roles))
    origin = BuiltIn(_("the operator's roles (%s)") % roles)
    return Rule(EVERYBODY, operator.permissions, ON_EVERYTHING, origin=origin)
