"""The escalation check: nobody may use a write to hand out more access than they have.

A write with ``by=actor`` is refused unless all of these hold:

1. The actor has ``manage_access`` on each scope that the write touches. For a rule on one object,
   having it on that object is enough.
2. If the write brings in conditions or priorities, the actor has ``manage_access`` at ROOT.
3. The actor holds everything that the write gives: on that object or, for anything wider, on each
   whole model in the rule's scope.
4. The actor goes on holding it for as long as it is given.

Lifting a deny gives what it denied, and is checked as though the deny were already gone.
Superusers are exempt. Memberships, links and roles arrive here as the rules that they confer.
"""

from dataclasses import dataclass, field
from datetime import datetime

from django.utils import timezone

from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.constants import Accessor
from goiter_authz._core.keys import RowRef
from goiter_authz._core.rule import Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._writes.delegation import refusals
from goiter_authz._writes.delegation.affected_rows import AffectedRows
from goiter_authz._writes.delegation.future_moments import moments_to_check
from goiter_authz._writes.delegation.required_permissions import Permission, required_permissions


@dataclass
class Effects:
    """What a write would do.

    ``touched``  the scopes of the groups and roles that it changes (None is ROOT), and the
                 objects that it puts in a group
    ``added``    the rules that would start to apply to somebody
    ``removed``  the rules that would stop applying to somebody
    """

    touched: list[RowRef | None] = field(default_factory=list)
    added: list[Rule] = field(default_factory=list)
    removed: list[Rule] = field(default_factory=list)

    @property
    def changed_rules(self) -> list[Rule]:
        return self.added + self.removed

    @property
    def lifted_denies(self) -> list[Rule]:
        return [rule for rule in self.removed if rule.deny]

    def access_given(self, now: datetime) -> list[Rule]:
        """The rules by which somebody gains access: new allows, and denies that are lifted."""
        new_allows = [rule for rule in self.added if not rule.deny]
        given = new_allows + self.lifted_denies
        return [rule for rule in given if rule.expires_at is None or rule.expires_at > now]


def require_no_escalation(by: Accessor, effects: Effects) -> None:
    """Raise NotDelegable unless ``by`` may make a write that has these effects."""
    context = _context_without_lifted_denies(by, effects, timezone.now())
    if context.forced_decision:
        return  # a superuser
    rows = AffectedRows(context, effects.touched, effects.changed_rules)
    rows.prefetch_for(context)

    check = _EscalationCheck(context, effects, rows)
    check.require_manage_access()
    check.require_root_for_conditions_and_priorities()
    check.require_actor_holds_what_is_given()
    check.require_actor_holds_it_for_as_long()


def _context_without_lifted_denies(by: Accessor, effects: Effects, at: datetime) -> AccessorContext:
    """A deny that covers the actor too would otherwise keep them from ever lifting it."""
    origins = {rule.origin for rule in effects.lifted_denies}
    return AccessorContext.for_delegation(by, at, origins)


class _EscalationCheck:
    """The four requirements, for one write. ``context`` is the actor's, at the present moment."""

    def __init__(self, context: AccessorContext, effects: Effects, rows: AffectedRows) -> None:
        self.context = context
        self.effects = effects
        self.rows = rows
        self.given = effects.access_given(context.now)

    def require_manage_access(self) -> None:
        for ref in self.effects.touched:
            self._require_manages(ref)
        for rule in self.effects.changed_rules:
            if not self._may_manage_through_object(rule):
                self._require_manages(rule.scope)

    def require_root_for_conditions_and_priorities(self) -> None:
        rules = self.effects.added + self.effects.lifted_denies
        needs_root = any(rule.conditions or rule.priority for rule in rules)
        if needs_root and not evaluate(self.context, MANAGE_ACCESS, None).allowed:
            refusals.refuse_conditions_and_priorities(self.context)

    def require_actor_holds_what_is_given(self) -> None:
        for rule in self.given:
            missing = self._first_missing_permission(self.context, rule)
            if missing is not None:
                refusals.refuse_not_held(self.context, missing)

    def require_actor_holds_it_for_as_long(self) -> None:
        for moment in moments_to_check(self.context, self.given):
            future = _context_without_lifted_denies(self.context.accessor, self.effects, moment)
            self.rows.prefetch_for(future)
            for rule in self.given:
                if not rule.is_current(moment):
                    continue
                missing = self._first_missing_permission(future, rule)
                if missing is not None:
                    refusals.refuse_not_held_long_enough(self.context, missing)

    def _require_manages(self, ref: RowRef | None) -> None:
        row = self.rows.get(ref)  # a scope that is gone can only be managed from ROOT
        if not evaluate(self.context, MANAGE_ACCESS, row).allowed:
            refusals.refuse_not_manager(self.context, row)

    def _may_manage_through_object(self, rule: Rule) -> bool:
        """Is the rule on one object, and is the actor's ``manage_access`` on that object enough?"""
        objects = self.rows.objects_of(rule)
        if not objects:
            return False
        if not all(evaluate(self.context, MANAGE_ACCESS, obj).allowed for obj in objects):
            return False
        relations = self.context.snapshot.relations_of(objects[0])
        if rule.scope is not None:
            return True
        # A rule at ROOT would follow the object into another tenant, so it must have no tenant.
        return relations is not None and not relations.tenants

    def _first_missing_permission(self, context: AccessorContext, rule: Rule) -> Permission | None:
        """Something that the rule gives, and that the actor lacks at the context's moment."""
        for permission in required_permissions(context, rule, self.rows):
            action, target, scope, fields = permission
            if not evaluate(context, action, target, scope, fields).allowed:
                return permission
        return None
