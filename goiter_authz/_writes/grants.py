"""grant, deny and revoke."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, TypeAlias

from django.db.models import Manager, Model, Q

from goiter_authz._core.batches import batches
from goiter_authz._core.constants import (
    OMITTED,
    ROOT,
    Accessor,
    Audience,
    Everything,
    Omitted,
    Scope,
)
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._writes.delegation.effects import authorize_rules
from goiter_authz._writes.rule_storage import RuleBatch, store_rules
from goiter_authz._writes.transaction import policy_transaction
from goiter_authz._writes.validation.rules import RuleReferences, clean_rule, require_tables
from goiter_authz.models import Group, Role, RoleAccess
from goiter_authz.models._base import scope_columns
from goiter_authz.models._references import key_column, ref_to, saved_key, unfiltered
from goiter_authz.models._role_access import ALLOW, DENY, accessor_columns, target_columns

Holder: TypeAlias = Accessor | Model | Audience
Actions: TypeAlias = str | Role | Iterable[str | Role]
_Target: TypeAlias = Model | type[Model] | Everything
Targets: TypeAlias = _Target | Iterable[_Target]
Conditions: TypeAlias = Sequence[Mapping[str, Any]]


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
    terms = _terms(ALLOW, fields, conditions, priority, starts_at, expires_at, description)
    return write_rules(_drafts(accessor, actions, on, terms), scope, by)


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
    terms = _terms(DENY, fields, conditions, priority, starts_at, expires_at, description)
    return write_rules(_drafts(accessor, actions, on, terms), scope, by)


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
    matching = unfiltered(RoleAccess).filter(effect=effect, **accessor_columns(accessor))
    if scope is not OMITTED:
        matching = matching.filter(**scope_columns(_given(scope)))
    keys: dict[tuple[str, Q], list[object]] = defaultdict(list)
    drafts = _drafts(accessor, actions, on, {"effect": effect})
    for draft, objects in drafts:
        test = Q(target_kind=draft.target_kind, action=draft.action, role=draft.role_id)
        if draft.target_group_id:
            keys["target_group", test].append(draft.target_group_id)
        elif ref := draft._target_ref:
            column = key_column("target", ref.model)
            keys[column, test & Q(target_type=draft.target_type_id)] += objects
        else:
            keys["target_kind", test & Q(target_type=draft.target_type_id)] = [draft.target_kind]
    found = [
        matching.filter(test, **{f"{column}__in": batch})
        for (column, test), values in keys.items()
        for batch in batches(values)
    ]
    with policy_transaction(by):
        if by is None:
            return sum(rows.delete()[0] for rows in found)
        doomed = [row for rows in found for row in rows]
        authorize_rules(by, [], doomed)
        # Those that were judged, and none that was added since.
        judged = batches([row.pk for row in doomed])
        return sum(matching.filter(pk__in=batch).delete()[0] for batch in judged)


def _terms(effect: str, fields: Iterable[str], *others: object) -> dict[str, Any]:
    names = ("conditions", "priority", "starts_at", "expires_at", "description")
    terms = dict(zip(names, others, strict=True))
    return terms | {"effect": effect, "fields": _each(fields)}


def _each(given: Any) -> list[Any]:
    if isinstance(given, Manager):
        given = given.all()
    many = isinstance(given, Iterable) and not isinstance(given, str | Model | type)
    return list(given) if many else [given]


def _given(scope: Scope) -> Scope:
    if scope is None:
        raise PolicyError("scope=None is not a scope. Pass an object, or authz.ROOT for all.")
    return scope


def _drafts(
    accessor: Holder, actions: Actions, on: Targets, terms: dict[str, Any]
) -> list[RuleBatch]:
    """One unsaved rule for each action and target, with the objects of one model together."""
    holder = accessor_columns(accessor)
    named = [
        {"role_id": saved_key(action)} if isinstance(action, Role) else {"action": action}
        for action in _each(actions)
    ]
    if not named:
        raise PolicyError("No action was given. Name at least one, or a Role.")
    targets: dict[object, tuple[Any, list[Any]]] = {}
    for target in _each(on):
        is_object = isinstance(target, Model) and not isinstance(target, Group)
        kind, key = ref_to(target) if is_object else (id(target), None)
        targets.setdefault(kind, (target, []))[1].append(key)
    drafts = [
        RuleBatch(RoleAccess(**holder, **action, **target_columns(first), **terms), keys)
        for first, keys in targets.values()
        for action in named
    ]
    for draft in drafts:
        clean_rule(draft.sample)
    return drafts


def _objects(draft: RuleBatch) -> list[RowRef]:
    ref = draft.sample._target_ref
    return [RowRef(ref.model, key) for key in draft.keys if key is not None] if ref else []


def _by_tenant(draft: RuleBatch, around: RuleReferences) -> list[RuleBatch]:
    """What holds for one object of a tenant holds for the others."""
    parts = defaultdict(list)
    for ref in _objects(draft):
        parts[around.places[ref].tenants].append(ref.key)
    return [RuleBatch(draft.rule(keys[0]), keys) for keys in parts.values()] or [draft]


def write_rules(drafts: list[RuleBatch], scope: Scope | Omitted, by: object) -> list[RoleAccess]:
    require_tables()
    if scope is not OMITTED and _given(scope) is not ROOT:
        ref = ref_to(scope)
        for draft in drafts:
            draft.sample._scope_ref = ref
    with policy_transaction(by):
        objects = (ref for draft in drafts for ref in _objects(draft))
        around = RuleReferences([draft.sample for draft in drafts], objects)
        drafts = [part for draft in drafts for part in _by_tenant(draft, around)]
        for sample, _ in drafts if scope is OMITTED else ():
            sample._scope_ref = around.default_scope(sample)
        if by is not None:  # first, since the next error names other tenants
            authorize_rules(by, [d.rule(key) for d in drafts for key in d.keys], [])
        for sample, _ in drafts:
            around.require_one_tenant(sample)
        return store_rules(drafts)
