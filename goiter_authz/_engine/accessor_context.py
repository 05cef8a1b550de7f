"""One accessor's view of the policy: their groups, and the rules that name them."""

from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from typing import Any

from django.contrib.auth.models import AnonymousUser
from django.utils.translation import gettext as _

from goiter_authz._core import allow_all as switches
from goiter_authz._core.keys import Key, Ref, to_key
from goiter_authz._core.operator import Operator
from goiter_authz._core.registry import Entry
from goiter_authz._core.rule import EVERY_USER, EVERYBODY, ON_EVERYTHING, Principal, Rule
from goiter_authz._core.settings import setting
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import quoted
from goiter_authz._engine.rules import conditions
from goiter_authz._engine.rules import model_permissions as permissions
from goiter_authz._engine.rules.loader import Rulebook
from goiter_authz._engine.rules.object_rules import owners_rule
from goiter_authz._engine.snapshot import field_values as values
from goiter_authz._engine.snapshot.object_relations import Facts
from goiter_authz._languages.conditions.paths import (
    SERVICE,
    USER,
    Route,
    is_service,
    read_attribute,
)
from goiter_authz._sql import select_rules as stored
from goiter_authz._sql.select_relations import Graph
from goiter_authz.models import Group
from goiter_authz.models._references import model_of, rows, stored_ref


def _is_at_hand(route: Route) -> bool:
    return not route.hops and route.field in (None, SERVICE, route.model._meta.pk)


def _roles(operator: Operator) -> str:
    return _("the operator's roles (%s)") % ", ".join(map(quoted, sorted(operator.roles)))


class Inquiry(Rulebook):
    def __init__(self, accessor: object, at: datetime | None = None) -> None:
        super().__init__(at=at)
        self.accessor: Any = accessor
        self.key: Key | None = None
        # The answer to every question, for an inactive user or a superuser.
        self.settled: bool | None = None
        if isinstance(accessor, user_model()):
            is_active = getattr(accessor, "is_active", True)
            if is_active and accessor.pk is not None:
                self.key = to_key(user_model(), accessor.pk)
            if is_active and getattr(accessor, "is_superuser", False):
                self.settled = True
            elif self.key is None:
                self.settled = False
        elif not isinstance(accessor, AnonymousUser | Operator):
            raise TypeError(
                f"The accessor must be a user, AnonymousUser or Operator, not {accessor!r}."
            )
        self.operator = accessor if isinstance(accessor, Operator) else None
        self.whose = self.operator or self.key
        if switches.allows_all():
            self.settled = True

    def preload_values(self, rules: Iterable[Rule], entry: Entry | None) -> None:
        if self.key is not None:
            routes = conditions.routes(rules, entry, USER)
            values.preload(self, [each for each in routes if not _is_at_hand(each)], [self.key])

    def values(self, route: Route) -> list[Any]:
        """What a condition finds on the user: stored fields, and the instance's attributes."""
        if self.operator and is_service(route):
            return [self.operator.service]
        if self.key is None or route.field is SERVICE:
            return []
        if not _is_at_hand(route):
            return values.of_row(self, route, self.key)
        return [self.key] if route.field else list(read_attribute(self.accessor, route.rest))

    @property
    def user(self) -> Principal | None:
        """The accessor, if it is a stored user."""
        if isinstance(self.accessor, user_model()) and self.accessor.pk is not None:
            return Principal("user", to_key(user_model(), self.accessor.pk))
        return None

    def graph(self, entry: Entry | None, keys: list[Key], user: Key | None = None) -> Graph:
        """The user's groups ride along with the first read, which saves a query."""
        topic = ("principals", self.key)
        if self.key is None or topic in self.known:
            return super().graph(entry, keys)
        graph = super().graph(entry, keys, self.key)
        own = (Principal("user", self.key), EVERY_USER, EVERYBODY)
        self.known[topic] = frozenset([*own, *graph.user_groups])
        return graph

    @property
    def principals(self) -> frozenset[Principal]:
        if self.key is None:
            return frozenset([EVERYBODY])
        if ("principals", self.key) not in self.known:
            self.graph(None, [])
        return self.known["principals", self.key]  # type: ignore[no-any-return]

    def keys_of(self, kind: str) -> list[Key]:
        return [principal.key for principal in self.principals if principal.kind == kind]

    @property
    def group_scopes(self) -> frozenset[Ref]:
        """The scopes of the groups that the user is in."""

        def read() -> frozenset[Ref]:
            scoped = rows(Group).filter(pk__in=self.keys_of("group"), scope_type__isnull=False)
            pairs = scoped.values_list("scope_type", "scope_id")
            return frozenset(stored_ref(*pair) for pair in pairs if model_of(pair[0]))

        return self.known.one(("group scopes", self.key), read)

    @property
    def tenants(self) -> frozenset[Ref]:
        """The tenants in which the user has a group."""

        def read() -> frozenset[Ref]:
            found = self.facts_at(self.group_scopes).values()
            return frozenset(tenant for facts in found for tenant in facts.tenants)

        return self.known.one(("tenants", self.key), read)

    def owning(self) -> Callable[[Facts, Any], tuple[Rule, ...]]:
        mine = self.principals

        def rules(facts: Facts, owners: Any) -> tuple[Rule, ...]:
            found: tuple[Rule, ...] = ()
            for owner, key in owners:
                if (owner.kind, key) in mine and not (
                    owner.must_be_member and self.tenants.isdisjoint(facts.scopes)
                ):
                    found += (owners_rule(Principal(owner.kind, key), owner, facts.entry),)
            return found

        return rules

    def unstored(self, entry: Entry | None) -> list[Rule]:
        found = super().unstored(entry)
        if self.operator and (held := self.operator.permissions):
            return [*found, Rule(EVERYBODY, held, ON_EVERYTHING, origin=_roles(self.operator))]
        return found

    def model_permissions(self, entry: Entry) -> list[Rule]:
        if self.key is None:
            return []
        held = self.known.one(("permissions", self.key), lambda: permissions.of_user(self.key))
        return [rule for rule in held if rule.concerns(entry)]

    def rules_for_list(self, entry: Entry) -> Sequence[Rule]:
        def read() -> list[Rule]:
            owners = entry.owners if setting("OWNERSHIP") else ()
            return [
                *(stored.for_list(self.sql(), self.principals, entry) if self.uses_tables else ()),
                *(owners_rule(EVERYBODY, owner, entry) for owner in owners),
                *self.unstored(entry),
            ]

        return self.known.one(("list", self.whose, entry), read)

    def every_rule(self, entry: Entry) -> Sequence[Rule]:
        """With those on single objects one by one, and without ownership."""
        if not self.uses_tables:
            return self.unstored(entry)
        return stored.for_list(self.sql(), self.principals, entry, shapes=False) + self.unstored(
            entry
        )
