"""Everything that is needed to answer one accessor's questions."""

from collections.abc import Collection, Hashable
from datetime import datetime

from goiter_authz._core.rule_origins import Origin
from goiter_authz._engine.identity import Identity
from goiter_authz._engine.rules.loader import RuleLoader
from goiter_authz._engine.rules.user_values import UserValues
from goiter_authz._engine.snapshot.accessor_groups import AccessorGroups
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.snapshot.request_context import context_key


class AccessorContext:
    """Holds the parts that a check or a list works with. It decides nothing itself.

    ``identity``     who is asking
    ``snapshot``     the database at one instant, behind the request cache
    ``groups``       the accessor's groups, and their tenants
    ``rules``        the rules that name the accessor
    ``user_values``  what conditions read about the accessor

    ``forced_decision`` is True or False where rules have no say, and None where they decide.

    A context is cheap to make, so make one for each question. With ``at``, it answers for that
    moment and does not use the request cache.
    """

    __slots__ = ("_groups", "_rules", "accessor", "forced_decision", "identity", "now", "snapshot")

    def __init__(self, accessor: object, at: datetime | None = None) -> None:
        self.identity = Identity(accessor)
        self.snapshot = Snapshot(at=at, user_key=self.identity.user_key)
        self.accessor = self.identity.accessor
        self.forced_decision = self.identity.forced_decision
        self.now = self.snapshot.now
        # Made on first use: a check whose answer is remembered needs neither.
        self._groups: AccessorGroups | None = None
        self._rules: RuleLoader | None = None

    @classmethod
    def for_delegation(
        cls, accessor: object, at: datetime, lifted_denies: Collection[Origin | None]
    ) -> "AccessorContext":
        """What an actor holds at one moment, as though the denies they are lifting were gone."""
        context = cls(accessor, at)
        context._rules = RuleLoader(
            context.snapshot,
            context.groups,
            ignored_origins=lifted_denies,
            ignores_impersonation_limits=True,
        )
        return context

    @property
    def answer_key(self) -> Hashable:
        """What to cache an answer under. Rules are the same in every context; answers are not."""
        return (self.identity.cache_key, context_key())

    @property
    def groups(self) -> AccessorGroups:
        if self._groups is None:
            self._groups = AccessorGroups(self.identity, self.snapshot)
        return self._groups

    @property
    def rules(self) -> RuleLoader:
        if self._rules is None:
            self._rules = RuleLoader(self.snapshot, self.groups)
        return self._rules

    @property
    def user_values(self) -> UserValues:
        return UserValues(self.identity, self.snapshot)
