"""``authz.grant``, ``authz.deny`` and ``authz.revoke``."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import chain

from django.db.models import Q, QuerySet

from goiter_authz._core.batches import batches
from goiter_authz._core.constants import OMITTED, ROOT, Accessor, Omitted, Scope
from goiter_authz._core.keys import Key, RowRef
from goiter_authz._writes.audit_actor import current_actor
from goiter_authz._writes.delegation.effects import authorize_rules
from goiter_authz._writes.empty_revoke import warn_of_empty_revoke
from goiter_authz._writes.grant_arguments import (
    Actions,
    Conditions,
    Holder,
    Targets,
    as_list,
    build_rule_batches,
    reject_none_scope,
)
from goiter_authz._writes.rule_storage import RuleBatch, store_rules
from goiter_authz._writes.transaction import policy_transaction
from goiter_authz._writes.validation.dead_rules import check_rows_can_apply
from goiter_authz._writes.validation.rules import RuleReferences, require_database_store
from goiter_authz.models import RoleAccess
from goiter_authz.models._base import scope_columns
from goiter_authz.models._references import key_column, ref_to, unfiltered
from goiter_authz.models._role_access import ALLOW, DENY, accessor_columns


def grant(
    accessor: Holder,
    actions: Actions,
    on: Targets,
    *,
    scope: Scope | Omitted = OMITTED,
    fields: Iterable[str] = (),
    conditions: Conditions = (),
    priority: int = 0,
    starts_at: datetime | None = None,
    expires_at: datetime | None = None,
    description: str = "",
    by: Accessor | None = None,
) -> list[RoleAccess]:
    """Allow each action on each target. Granting twice stores one rule."""
    rule_batches = build_rule_batches(
        accessor,
        actions,
        on,
        effect=ALLOW,
        fields=as_list(fields),
        conditions=conditions,
        priority=priority,
        starts_at=starts_at,
        expires_at=expires_at,
        description=description,
    )
    return write_rules(rule_batches, scope, by)


def deny(
    accessor: Holder,
    actions: Actions,
    on: Targets,
    *,
    scope: Scope | Omitted = OMITTED,
    fields: Iterable[str] = (),
    conditions: Conditions = (),
    priority: int = 0,
    starts_at: datetime | None = None,
    expires_at: datetime | None = None,
    description: str = "",
    by: Accessor | None = None,
) -> list[RoleAccess]:
    """Forbid each action on each target. A deny beats allows of the same or a lower priority."""
    rule_batches = build_rule_batches(
        accessor,
        actions,
        on,
        effect=DENY,
        fields=as_list(fields),
        conditions=conditions,
        priority=priority,
        starts_at=starts_at,
        expires_at=expires_at,
        description=description,
    )
    return write_rules(rule_batches, scope, by)


def write_rules(
    rule_batches: list[RuleBatch], scope: Scope | Omitted, by: Accessor | None
) -> list[RoleAccess]:
    """Give unsaved rules their scope, then authorize, validate and store them."""
    require_database_store()
    reject_none_scope(scope)
    if scope is not OMITTED and scope is not ROOT:
        scope_ref = ref_to(scope)
        for batch in rule_batches:
            batch.sample._scope_ref = scope_ref

    with policy_transaction(by):
        samples = [batch.sample for batch in rule_batches]
        objects = chain.from_iterable(_objects_of(batch) for batch in rule_batches)
        references = RuleReferences(samples, objects)

        tenant_batches = []
        for batch in rule_batches:
            tenant_batches.extend(_split_by_tenant(batch, references))
        if scope is OMITTED:
            for batch in tenant_batches:
                batch.sample._scope_ref = references.default_scope(batch.sample)

        # Authorize first, since the error from the tenant check names other tenants.
        if by is not None:
            authorize_rules(by, added=_expand(tenant_batches), removed=[])
        for batch in tenant_batches:
            references.require_one_tenant(batch.sample)
        check_rows_can_apply([batch.sample for batch in tenant_batches])
        return store_rules(tenant_batches)


def _objects_of(batch: RuleBatch) -> list[RowRef]:
    target = batch.sample._target_ref
    if target is None:
        return []
    return [RowRef(target.model, key) for key in batch.keys if key is not None]


def _split_by_tenant(batch: RuleBatch, references: RuleReferences) -> list[RuleBatch]:
    """Split a batch so that the objects of each part have the same tenants.

    A part's default scope and tenant check can then be worked out from its sample alone.
    """
    keys_by_tenants: dict[frozenset[RowRef], list[Key]] = defaultdict(list)
    relations = references.locked_rows.relations
    for ref in _objects_of(batch):
        keys_by_tenants[relations[ref].tenants].append(ref.key)
    if not keys_by_tenants:
        return [batch]
    return [RuleBatch(batch.rule_for(keys[0]), keys) for keys in keys_by_tenants.values()]


def _expand(rule_batches: Iterable[RuleBatch]) -> list[RoleAccess]:
    rules: list[RoleAccess] = []
    for batch in rule_batches:
        rules.extend(batch.rule_for(key) for key in batch.keys)
    return rules


def revoke(
    accessor: Holder,
    actions: Actions,
    on: Targets,
    *,
    scope: Scope | Omitted = OMITTED,
    effect: str = ALLOW,
    by: Accessor | None = None,
) -> int:
    """Delete the matching rules, in every scope unless one is given, and count them."""
    candidates = unfiltered(RoleAccess).filter(effect=effect, **accessor_columns(accessor))
    reject_none_scope(scope)
    if scope is not OMITTED:
        candidates = candidates.filter(**scope_columns(scope))
    rule_batches = build_rule_batches(accessor, actions, on, effect=effect)
    matches = list(_matching_rules(candidates, rule_batches))
    count = _delete_matches(candidates, matches, by)
    if count == 0:
        with current_actor.set_for_block(by):
            warn_of_empty_revoke(accessor, rule_batches, scope, effect)
    return count


def _delete_matches(
    candidates: QuerySet[RoleAccess], matches: list[QuerySet[RoleAccess]], by: Accessor | None
) -> int:
    with policy_transaction(by):
        if by is None:
            return _delete_all(matches)
        rules = list(chain.from_iterable(matches))
        authorize_rules(by, added=[], removed=rules)
        # Delete exactly the rules that were authorized, and none that has been added since.
        id_batches = batches([rule.pk for rule in rules])
        return _delete_all(candidates.filter(pk__in=ids) for ids in id_batches)


def _matching_rules(
    candidates: QuerySet[RoleAccess], rule_batches: Sequence[RuleBatch]
) -> Iterator[QuerySet[RoleAccess]]:
    """The candidates that have the action and the target of one of these rules.

    Rules that differ in one column share a queryset: ``WHERE <the rest> AND <column> IN (...)``.
    """
    values_by_lookup: dict[tuple[str, Q], list[object]] = defaultdict(list)
    for sample, keys in rule_batches:
        shared = Q(target_kind=sample.target_kind, action=sample.action, role=sample.role_id)
        if sample.target_group_id:
            # Whatever the target type: a rule file may have limited the rule to one model.
            values_by_lookup["target_group", shared].append(sample.target_group_id)
            continue
        shared &= Q(target_type=sample.target_type_id)
        target = sample._target_ref
        if target is None:
            values_by_lookup["target_kind", shared] = [sample.target_kind]
        else:
            values_by_lookup[key_column("target", target.model), shared].extend(keys)

    for (column, shared), values in values_by_lookup.items():
        for value_batch in batches(values):
            yield candidates.filter(shared, **{f"{column}__in": value_batch})


def _delete_all(querysets: Iterable[QuerySet[RoleAccess]]) -> int:
    total = 0
    for rules in querysets:
        count, _count_by_model = rules.delete()
        total += count
    return total
