"""The rules that come and go with a membership, a link or a role."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

from goiter_authz._core.actions import ALL, MANAGE
from goiter_authz._core.keys import Key, Ref, to_key
from goiter_authz._core.registry import Entry, Owner, entries, scope_models
from goiter_authz._core.rule import EVERYBODY, ON_EVERYTHING, ON_GROUP, ON_OBJECT, Ownership, Rule
from goiter_authz._core.settings import setting
from goiter_authz._engine.lists import membership_filters as members
from goiter_authz._engine.rules.loader import Rulebook
from goiter_authz._engine.rules.object_rules import owners_rule
from goiter_authz._engine.snapshot.object_relations import Facts
from goiter_authz._sql import key_sets
from goiter_authz._sql import select_rules as stored
from goiter_authz._sql.key_subquery import Keys
from goiter_authz.models import Group, GroupMember, RoleAccess
from goiter_authz.models import _references as refs
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._role import RoleLink
from goiter_authz.models._role_access import ALLOW


def as_rules(rows: Sequence[RoleAccess]) -> list[Rule]:
    """Rows, saved or not, as the engine would read them. Their accessors do not matter here."""
    roles = stored.actions_of_roles(Rulebook().sql(), {row.role_id for row in rows if row.role_id})
    return [
        Rule(
            EVERYBODY,
            roles[row.role_id] if row.role_id else frozenset([row.action]),
            row.target_kind,
            refs.model_of(row.target_type_id) if row.target_type_id else None,
            ref.key if (ref := row._target_ref) else row.target_group_id,
            row._scope_ref,
            row.effect != ALLOW,
            row.priority,
            row.starts_at,
            row.expires_at,
            frozenset(row.fields),
            json.dumps(row.conditions) if row.conditions else "",
            row.pk,
        )
        for row in rows
    ]


def until(rules: Iterable[Rule], end: datetime | None) -> list[Rule]:
    return [replace(r, expires_at=min(end, r.expires_at or end)) if end else r for r in rules]


def _kin(group: int, *, up: bool) -> Any:
    return refs.rows(Group).filter(pk__in=Keys(partial(key_sets.kin, [group], up)))


class Through:
    """What holds by way of one group and its ancestors."""

    def __init__(self, group: int) -> None:
        self.book = Rulebook(fresh=True)
        self.groups: dict[int, Group] = _kin(group, up=True).in_bulk()

    def _current(self, rules: Iterable[Rule]) -> list[Rule]:
        return [rule for rule in rules if not rule.expires_at or rule.expires_at > self.book.now]

    def for_people(self, people: Any) -> list[Rule]:
        """``people`` is a queryset of the users who come or go."""
        rules = stored.naming(self.book.sql(), "group_id", self.groups)
        written = self.book.from_files()
        rules += [
            r for r in written if r.accessor.kind == "group" and r.accessor.key in self.groups
        ]
        for entry in entries() if setting("OWNERSHIP") else ():
            for owner in entry.owners:
                rules += [
                    owners_rule(EVERYBODY, owner, entry, k)
                    for k in self._owned(entry, owner, people)
                ]
        # An owner's rule has no scope, which would read as ROOT.
        return self._current(_at_home(r) if isinstance(r.origin, Ownership) else r for r in rules)

    def _owned(self, entry: Entry, owner: Owner, people: Any) -> Iterator[Key]:
        rows, found = refs.rows(entry.model), []
        if owner.kind == "group":
            found.append(rows.filter(**{f"{owner.path}__in": list(self.groups)}))
        homes = self.book.facts_at(group._scope_ref for group in self.groups.values())
        tenants = {tenant for facts in homes.values() for tenant in facts.tenants}
        for tenant in tenants if owner.must_be_member else ():
            # Joining a tenant revives what had lapsed there.
            strangers = people.exclude(members.users_within([tenant], self.book.now))
            there = rows.filter(pk__in=Keys(partial(key_sets.inside, entry.model, [tenant])))
            if owner.kind == "user":
                found.append(there.filter(**{f"{owner.path}__in": strangers.values("pk")}))
            elif strangers.exists():
                found.append(there.filter(**{f"{owner.path}__isnull": False}))
        for each in found:
            yield from (to_key(entry.model, pk) for pk in each.values_list("pk", flat=True))

    def on_groups(self) -> list[Rule]:
        rules = stored.naming(self.book.sql(), "target_group_id", self.groups)
        rules += [r for r in self.book.from_files() if r.on == ON_GROUP and r.key in self.groups]
        return self._current(rules)

    def for_objects(self, objects: Collection[Ref]) -> list[Rule]:
        """Each allow as one on that very object, and each deny as it is."""
        keys = defaultdict(list)
        for ref in objects:
            keys[ref.model].append(ref.key)
        found: list[Rule] = []
        for entry in (each for each in entries() if each.root in keys):
            gained = self._scopes_by_group(entry)
            placed = list(Rulebook(fresh=True).facts(entry, keys[entry.root]).values())
            for facts in placed:  # in a graph of their own, as they would lie
                facts.graph.groups[facts.key].update(self.groups)
                more = [(refs.required_entry(ref.model), ref.key) for ref in gained]
                facts.graph.above[entry, facts.key] = (*facts.parents, *more)
            reaching = self.book.reaching(entry, placed)
            for facts in placed:
                found += _with_its_place(facts) if gained else []
                found += [
                    r
                    if r.deny
                    else _at_home(replace(r, on=ON_OBJECT, model=entry.root, key=facts.ref.key))
                    for r in reaching[facts.ref.key]
                    if r.scope in gained or (r.on == ON_GROUP and r.key in self.groups)
                ]
        return self._current(dict.fromkeys(found))

    def _scopes_by_group(self, entry: Entry) -> frozenset[Ref]:
        ways = {way.entry.root for way in entry.ways if not way.path}
        own = [group._scope_ref for group in self.groups.values() if group.name == OWN_GROUP]
        places = self.book.facts_at(ref for ref in own if ref and ref.model in ways)
        return frozenset(scope for facts in places.values() for scope in facts.scopes)


def _at_home(rule: Rule) -> Rule:
    assert rule.model and rule.key is not None
    return replace(rule, scope=Ref(rule.model, rule.key))


def _with_its_place(facts: Facts) -> list[Rule]:
    """An object that changes scopes takes along what lies in it, and may regain its owners."""
    everything = Rule(EVERYBODY, frozenset([ALL, MANAGE]), ON_EVERYTHING, scope=facts.ref)
    if facts.ref.model in scope_models():
        return [everything]
    bound = [owner for owner, _ in facts.owners if owner.must_be_member]
    return [_at_home(owners_rule(EVERYBODY, o, facts.entry, facts.ref.key)) for o in bound]


def objects_under(group: int) -> list[Ref]:
    held = refs.rows(GroupMember).filter(group__in=_kin(group, up=False), object_type__isnull=False)
    found = held.values_list("object_type", "object_int", "object_text")
    return [
        refs.stored_ref(t, text if n is None else n) for t, n, text in found if refs.model_of(t)
    ]


def roles_around(role: int) -> set[int]:
    """The role, and those that include it."""
    found, frontier = set[int](), {role}
    while frontier:
        found |= frontier
        including = refs.rows(RoleLink).filter(to_role__in=frontier)
        frontier = set(including.values_list("from_role", flat=True)) - found
    return found


def with_actions(role: int, actions: Iterable[str]) -> list[Rule]:
    """The rules that hold a role, as if they held just these actions."""
    actions = frozenset(actions)
    rules = stored.naming(Rulebook().sql(), "role_id", roles_around(role)) if actions else []
    return [replace(rule, actions=actions) for rule in rules]


def actions_of(role: int) -> frozenset[str]:
    return stored.actions_of_roles(Rulebook().sql(), [role])[role]
