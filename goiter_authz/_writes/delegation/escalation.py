"""The escalation check: nobody may use a write to hand out more access than they have.

A write with ``by=actor`` is refused unless all of these hold:

1. The actor has ``manage_access`` on each scope that the write touches. For a rule on one object,
   having it on that object is enough.
2. If the write brings in conditions or priorities, the actor has ``manage_access`` at ROOT.
3. The actor holds everything that the write gives: on that object or, for anything wider, on each
   whole model in the rule's scope.
4. The actor goes on holding it for as long as it is given, and in every request context.
5. If somebody is impersonating the actor, the write gives nothing to their real account.

Lifting a deny gives what it denied. It is checked as though that deny were already gone, along with
every other that the actor could lift. Superusers are exempt. Memberships, links and roles arrive
here as the rules that they confer.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from goiter_authz._core.constants import Accessor
from goiter_authz._core.keys import RowRef
from goiter_authz._core.rule import Principal, Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._writes.delegation import refusals
from goiter_authz._writes.delegation.holdings import Holdings
from goiter_authz._writes.delegation.liftable_denies import liftable_denies
from goiter_authz._writes.impersonation import real_account_principals


@dataclass
class Effects:
    """What a write would do.

    ``touched``        the scopes of the groups and roles that it changes (None is ROOT), and the
                       objects that it puts in a group
    ``added``          the rules that would start to apply to somebody
    ``removed``        the rules that would stop applying to somebody
    ``beneficiaries``  who gains: by a new allow, a lifted deny, or a place in a group
    """

    touched: list[RowRef | None] = field(default_factory=list)
    added: list[Rule] = field(default_factory=list)
    removed: list[Rule] = field(default_factory=list)
    beneficiaries: set[Principal] = field(default_factory=set)

    def add(self, rules: Iterable[Rule]) -> None:
        """Note rules that start to apply to whomever they name."""
        for rule in rules:
            self.added.append(rule)
            if not rule.deny:
                self.beneficiaries.add(rule.accessor)

    def remove(self, rules: Iterable[Rule]) -> None:
        """Note rules that stop applying to whomever they name."""
        for rule in rules:
            self.removed.append(rule)
            if rule.deny:
                self.beneficiaries.add(rule.accessor)

    def join(self, members: Iterable[Principal], rules: Iterable[Rule]) -> None:
        """Note that members enter a group. Its rules start to apply to them, and nobody else."""
        self.added.extend(rules)
        self.beneficiaries.update(members)

    def leave(self, members: Iterable[Principal], denies: list[Rule]) -> None:
        """Note that members get out from under a group's denies."""
        self.removed.extend(denies)
        if denies:
            self.beneficiaries.update(members)


def require_no_escalation(by: Accessor, effects: Effects) -> None:
    """Raise NotDelegable unless ``by`` may make a write that has these effects."""
    context = AccessorContext(by)
    if context.forced_decision:
        return  # a superuser
    new_allows = [rule for rule in effects.added if not rule.deny]
    removed_allows = [rule for rule in effects.removed if not rule.deny]
    lifted_denies = [rule for rule in effects.removed if rule.deny]
    other_rules = effects.added + removed_allows

    # A deny that covers the actor too would otherwise keep them from ever lifting it.
    holdings = Holdings(by, other_rules, without=lifted_denies, touched=effects.touched)
    for_lifting = holdings
    if lifted_denies:
        set_aside = lifted_denies + liftable_denies(context)
        for_lifting = Holdings(by, lifted_denies, without=set_aside)

    for ref in effects.touched:
        if not holdings.manages(ref):
            refusals.refuse_not_manager(context, holdings.rows.get(ref))
    _require_manages_rules(context, holdings, other_rules)
    _require_manages_rules(context, for_lifting, lifted_denies)

    needs_root = any(rule.conditions or rule.priority for rule in effects.added + lifted_denies)
    if needs_root and not holdings.manages(None):
        refusals.refuse_conditions_and_priorities(context)

    _require_holds(context, holdings, new_allows)
    _require_holds(context, for_lifting, lifted_denies)

    if effects.beneficiaries and not effects.beneficiaries.isdisjoint(real_account_principals()):
        refusals.refuse_real_account(context)


def _require_manages_rules(context: AccessorContext, holdings: Holdings, rules: list[Rule]) -> None:
    for rule in rules:
        if not holdings.manages_rule(rule):
            refusals.refuse_not_manager(context, holdings.rows.get(rule.scope))


def _require_holds(context: AccessorContext, holdings: Holdings, rules: list[Rule]) -> None:
    for _rule, permission in holdings.missing_now(rules):
        refusals.refuse_not_held(context, permission)
    for _rule, permission in holdings.missing_later(rules):
        refusals.refuse_not_held_long_enough(context, permission)
