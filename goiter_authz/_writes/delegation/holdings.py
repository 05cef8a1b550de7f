"""Answers, for the escalation check, what an actor manages and holds."""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import datetime

from django.utils import timezone

from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.constants import Accessor
from goiter_authz._core.keys import RowRef
from goiter_authz._core.rule import Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.snapshot.request_context import AnyContext, in_any_context
from goiter_authz._tenancy.entering import may_enter
from goiter_authz._writes.delegation.affected_rows import AffectedRows
from goiter_authz._writes.delegation.blocked_allows import permissions_behind_deny, share_a_user
from goiter_authz._writes.delegation.future_moments import moments_to_check
from goiter_authz._writes.delegation.required_permissions import Permission, required_permissions


class Holdings:
    """What an actor holds, now and later, as though the denies in ``without`` were gone.

    It can answer only about the ``rules`` and the ``touched`` rows that it was made for.
    """

    def __init__(
        self,
        by: Accessor,
        rules: Sequence[Rule],
        *,
        without: Collection[Rule],
        touched: Iterable[RowRef | None] = (),
    ) -> None:
        self._ignored_origins = {deny.origin for deny in without}
        self.context = AccessorContext.for_delegation(by, timezone.now(), self._ignored_origins)
        self.rows = AffectedRows(self.context, touched, rules)
        self.rows.prefetch_for(self.context)

    def manages(self, ref: RowRef | None) -> bool:
        row = self.rows.get(ref)  # a scope that is gone can only be managed from ROOT
        return evaluate(self.context, MANAGE_ACCESS, row).allowed

    def manages_rule(self, rule: Rule) -> bool:
        return self._manages_through_object(rule) or self.manages(rule.scope)

    def missing_now(self, rules: Iterable[Rule]) -> Iterator[tuple[Rule, Permission]]:
        """Each new allow or lifted deny that gives something the actor lacks, and what it is."""
        for rule in self._giving_access(rules):
            missing = self._first_missing_permission(self.context, rule)
            if missing is not None:
                yield rule, missing

    def missing_later(self, rules: Iterable[Rule]) -> Iterator[tuple[Rule, Permission]]:
        """The same, for the moments to come at which the rules would still be giving it."""
        given = self._giving_access(rules)
        for moment in moments_to_check(self.context, given):
            future = self._context_at(moment)
            for rule in given:
                if not rule.is_current(moment):
                    continue
                missing = self._first_missing_permission(future, rule)
                if missing is not None:
                    yield rule, missing

    def _giving_access(self, rules: Iterable[Rule]) -> list[Rule]:
        given = []
        for rule in rules:
            if rule.expires_at is not None and rule.expires_at <= self.context.now:
                continue
            if rule.deny and rule.accessor == self.context.identity.user:
                continue  # lifting it leaves the actor with just what they hold without it
            given.append(rule)
        return given

    def _context_at(self, moment: datetime) -> AccessorContext:
        by = self.context.accessor
        context = AccessorContext.for_delegation(by, moment, self._ignored_origins)
        self.rows.prefetch_for(context)
        return context

    def _manages_through_object(self, rule: Rule) -> bool:
        """Is the rule on one object, and is the actor's ``manage_access`` on that object enough?"""
        objects = self.rows.objects_of(rule)
        if not objects:
            return False
        if not all(evaluate(self.context, MANAGE_ACCESS, obj).allowed for obj in objects):
            return False
        relations = self.context.snapshot.relations_of(objects[0])
        if rule.scope is None:
            # A rule at ROOT would follow the object into another tenant, so it must have no tenant.
            return relations is not None and not relations.tenants
        if relations is None or not relations.config.can_be_shared:
            return True
        # Each tenant's rules on a shared row are its own, and an allow would open its scope.
        scope = self.rows.get(rule.scope)
        is_home = rule.scope in relations.home.scopes
        return is_home or (scope is not None and may_enter(self.context, scope))

    def _first_missing_permission(self, context: AccessorContext, rule: Rule) -> Permission | None:
        """What is given is used in other requests, so this one's context counts for nothing."""
        with in_any_context(AnyContext(self.context.now, _conditions_passed_on(rule))):
            return self._first_missing_in_context(context, rule)

    def _first_missing_in_context(self, context: AccessorContext, rule: Rule) -> Permission | None:
        for permission in required_permissions(context, rule, self.rows):
            if not _holds(context, permission):
                return permission
        if rule.deny:
            for permission, allow in permissions_behind_deny(self.context, rule, self.rows):
                if not _holds(context, permission) and share_a_user(self.context, rule, allow):
                    return permission
        return None


def _conditions_passed_on(rule: Rule) -> frozenset[str]:
    """Each block of an allow's conditions, as JSON. Whoever gets the allow is bound by them."""
    blocks = json.loads(rule.conditions or "[]")
    if rule.deny or not isinstance(blocks, list):
        return frozenset()
    return frozenset(json.dumps(block) for block in blocks)


def _holds(context: AccessorContext, permission: Permission) -> bool:
    action, target, scope, fields = permission
    return evaluate(context, action, target, scope, fields).allowed
