"""The rules that come and go with a membership, a link or a role."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from typing import Any

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.keys import Key, RowRef, to_key
from goiter_authz._core.registry import (
    ModelConfig,
    OwnerRelation,
    all_model_configs,
    require_model_config,
    scope_models,
)
from goiter_authz._core.rule import EVERYBODY, ON_EVERYTHING, ON_GROUP, ON_OBJECT, Rule
from goiter_authz._core.rule_origins import Ownership
from goiter_authz._core.settings import get_setting
from goiter_authz._engine.membership_filters import users_within_scopes
from goiter_authz._engine.rules.loader import RuleLoader
from goiter_authz._engine.rules.object_rules import ownership_rule
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.key_sets import GroupClosure, RowsInScopes
from goiter_authz._sql.key_subquery import KeySubquery
from goiter_authz._sql.select_rules import select_role_actions, select_rules_naming
from goiter_authz.models import Group, GroupMember
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._references import model_for_content_type, stored_ref, unfiltered
from goiter_authz.models._role import RoleLink


def until(rules: Iterable[Rule], end: datetime | None) -> list[Rule]:
    return [replace(r, expires_at=min(end, r.expires_at or end)) if end else r for r in rules]


def _kin(group: int, *, up: bool) -> Any:
    return unfiltered(Group).filter(pk__in=KeySubquery(GroupClosure([group], up)))


class InheritedRules:
    """What holds by way of one group and its ancestors."""

    def __init__(self, group: int) -> None:
        self.loader = RuleLoader(Snapshot(fresh=True))
        self.groups: dict[int, Group] = _kin(group, up=True).in_bulk()

    def _current(self, rules: Iterable[Rule]) -> list[Rule]:
        return [
            rule
            for rule in rules
            if not rule.expires_at or rule.expires_at > self.loader.snapshot.now
        ]

    def for_people(self, people: Any) -> list[Rule]:
        """``people`` is a queryset of the users who come or go."""
        rules = select_rules_naming(self.loader.snapshot.sql(), "group_id", self.groups)
        written = self.loader.from_stores()
        rules += [
            r for r in written if r.accessor.kind == "group" and r.accessor.key in self.groups
        ]
        for config in all_model_configs() if get_setting("OWNERSHIP") else ():
            for owner in config.owners:
                rules += [
                    ownership_rule(EVERYBODY, owner, config, k)
                    for k in self._owned(config, owner, people)
                ]
        # An owner's rule has no scope, which would read as ROOT.
        return self._current(_at_home(r) if isinstance(r.origin, Ownership) else r for r in rules)

    def _owned(self, config: ModelConfig, owner: OwnerRelation, people: Any) -> Iterator[Key]:
        rows, found = unfiltered(config.model), []
        if owner.kind == "group":
            found.append(rows.filter(**{f"{owner.path}__in": list(self.groups)}))
        homes = self.loader.snapshot.relations_at(
            group._scope_ref for group in self.groups.values()
        )
        tenants = {tenant for relations in homes.values() for tenant in relations.tenants}
        for tenant in tenants if owner.must_be_member else ():
            # Joining a tenant revives what had lapsed there.
            strangers = people.exclude(users_within_scopes([tenant], self.loader.snapshot.now))
            there = rows.filter(pk__in=KeySubquery(RowsInScopes(config.model, [tenant])))
            if owner.kind == "user":
                found.append(there.filter(**{f"{owner.path}__in": strangers.values("pk")}))
            elif strangers.exists():
                found.append(there.filter(**{f"{owner.path}__isnull": False}))
        for each in found:
            yield from (to_key(config.model, pk) for pk in each.values_list("pk", flat=True))

    def on_groups(self) -> list[Rule]:
        rules = select_rules_naming(self.loader.snapshot.sql(), "target_group_id", self.groups)
        rules += [
            r
            for r in self.loader.from_stores()
            if r.target_kind == ON_GROUP and r.key in self.groups
        ]
        return self._current(rules)

    def for_objects(self, objects: Collection[RowRef]) -> list[Rule]:
        """Each allow as one on that very object, and each deny as it is."""
        keys = defaultdict(list)
        for ref in objects:
            keys[ref.model].append(ref.key)
        found: list[Rule] = []
        for config in (each for each in all_model_configs() if each.base_model in keys):
            gained = self._scopes_by_group(config)
            placed = list(Snapshot(fresh=True).relations(config, keys[config.base_model]).values())
            for relations in placed:  # in a graph of their own, as they would lie
                relations.graph.groups[relations.key].update(self.groups)
                more = [(require_model_config(ref.model), ref.key) for ref in gained]
                relations.graph.above[config, relations.key] = (*relations.parents, *more)
            reaching = self.loader.for_relations(config, placed)
            for relations in placed:
                found += _with_its_place(relations) if gained else []
                found += [
                    r
                    if r.deny
                    else _at_home(
                        replace(
                            r, target_kind=ON_OBJECT, model=config.base_model, key=relations.ref.key
                        )
                    )
                    for r in reaching[relations.ref.key]
                    if r.scope in gained or (r.target_kind == ON_GROUP and r.key in self.groups)
                ]
        return self._current(dict.fromkeys(found))

    def _scopes_by_group(self, config: ModelConfig) -> frozenset[RowRef]:
        ways = {way.config.base_model for way in config.parent_relations if not way.path}
        own = [group._scope_ref for group in self.groups.values() if group.name == OWN_GROUP]
        places = self.loader.snapshot.relations_at(ref for ref in own if ref and ref.model in ways)
        return frozenset(scope for relations in places.values() for scope in relations.scopes)


def _at_home(rule: Rule) -> Rule:
    assert rule.model and rule.key is not None
    return replace(rule, scope=RowRef(rule.model, rule.key))


def _with_its_place(relations: ObjectRelations) -> list[Rule]:
    """An object that changes scopes takes along what lies in it, and may regain its owners."""
    everything = Rule(
        EVERYBODY, frozenset([ALL_ACTIONS, MANAGE_ACCESS]), ON_EVERYTHING, scope=relations.ref
    )
    if relations.ref.model in scope_models():
        return [everything]
    bound = [owner for owner, _ in relations.owners if owner.must_be_member]
    return [
        _at_home(ownership_rule(EVERYBODY, o, relations.config, relations.ref.key)) for o in bound
    ]


def objects_under(group: int) -> list[RowRef]:
    held = unfiltered(GroupMember).filter(
        group__in=_kin(group, up=False), object_type__isnull=False
    )
    found = held.values_list("object_type", "object_int", "object_text")
    return [
        stored_ref(t, text if n is None else n) for t, n, text in found if model_for_content_type(t)
    ]


def roles_around(role: int) -> set[int]:
    """The role, and those that include it."""
    found, frontier = set[int](), {role}
    while frontier:
        found |= frontier
        including = unfiltered(RoleLink).filter(to_role__in=frontier)
        frontier = set(including.values_list("from_role", flat=True)) - found
    return found


def with_actions(role: int, actions: Iterable[str]) -> list[Rule]:
    """The rules that hold a role, as if they held just these actions."""
    actions = frozenset(actions)
    rules = select_rules_naming(Snapshot().sql(), "role_id", roles_around(role)) if actions else []
    return [replace(rule, actions=actions) for rule in rules]


def actions_of(role: int) -> frozenset[str]:
    return select_role_actions(Snapshot().sql(), [role])[role]
