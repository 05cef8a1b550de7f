"""Gathers the rules for a question from wherever they come."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from goiter_authz._engine import permissions, sources
from goiter_authz._engine.facts import Facts, Reader
from goiter_authz._policy.actions import ALL
from goiter_authz._policy.conf import setting
from goiter_authz._policy.keys import Key, Ref
from goiter_authz._policy.registry import Entry, Owner, entries
from goiter_authz._policy.rule import ON_GROUP, ON_OBJECT, Ownership, Principal, Rule
from goiter_authz._sql import rules as stored


def owners_rule(accessor: Principal, owner: Owner, entry: Entry, key: Key | None) -> Rule:
    return Rule(accessor, frozenset([ALL]), ON_OBJECT, entry.root, key, origin=Ownership(owner))


def _sorted_out(rules: Iterable[Rule], each: Iterable[Facts]) -> dict[Key, Sequence[Rule]]:
    # Indexed, so that many rows beside many rules do not cost their product.
    index: dict[tuple[object, ...], list[Rule]] = defaultdict(list)
    for rule in rules:
        index[(rule.scope,) if rule.is_wide else (rule.on, rule.key)].append(rule)
    cases: dict[Key, Sequence[Rule]] = {}
    for facts in each:
        places = [
            (ON_OBJECT, facts.ref.key),
            *((ON_GROUP, group) for group in sorted(facts.groups)),
            *((scope,) for scope in (*facts.scopes, None)),
        ]
        found = (rule for place in places for rule in index.get(place, ()))
        cases[facts.ref.key] = [
            rule for rule in found if rule.concerns(facts.entry) and rule.reaches(facts.scopes)
        ]
    return cases


class Rulebook(Reader):
    """Everybody's rules. ``Inquiry`` narrows them to one accessor's."""

    whose: Hashable = ("everybody",)
    # Delegation asks about a model to learn which rules are held, not which rows they reach.
    weighs_rules_only = False

    @property
    def principals(self) -> frozenset[Principal] | None:
        return None

    def cases(self, entry: Entry, keys: Iterable[Key]) -> dict[Key, Sequence[Rule]]:
        """For each stored row, the rules whose target and scope take it in."""

        def read(missing: list[Key]) -> dict[Key, Sequence[Rule]]:
            return self.reaching(entry, list(self.facts(entry, missing).values()))

        return self.known.many(("cases", self.whose, entry), keys, read)

    def reaching(self, entry: Entry, each: Sequence[Facts]) -> dict[Key, Sequence[Rule]]:
        if not each:
            return {}
        rules = self._around(
            entry,
            keys=[facts.ref.key for facts in each],
            groups={group for facts in each for group in facts.groups},
            scopes={scope for facts in each for scope in facts.scopes},
        )
        rules += [
            owners_rule(principal, owner, entry, facts.ref.key)
            for facts in (each if setting("OWNERSHIP") else ())
            for owner, principal in facts.owners
            if self.counts_as_owner(principal, owner, facts)
        ]
        return _sorted_out(rules + self.unstored(entry), each)

    def from_files(self) -> list[Rule]:
        """The rules of the other stores, whatever they are about."""
        found = (
            r for entry in (None, *entries()) for r in sources.rules(self, entry, self.principals)
        )
        return list({rule.origin: rule for rule in found}.values())

    def counts_as_owner(self, principal: Principal, owner: Owner, facts: Facts) -> bool:
        return True

    def rules_without_target(self, scopes: frozenset[Ref]) -> Sequence[Rule]:
        def read() -> list[Rule]:
            rules = self._around(None, scopes=scopes)
            return [rule for rule in rules + self.unstored(None) if rule.reaches(scopes)]

        return self.known.one(("no target", self.whose, scopes), read)

    def rules_about(self, entry: Entry) -> Sequence[Rule]:
        """The wide rules on a model, and at least every deny."""

        def read() -> list[Rule]:
            rules = stored.about(self.sql(), self.principals, entry) if self.uses_tables else []
            return rules + self.unstored(entry)

        return self.known.one(("about", self.whose, entry), read)

    @property
    def uses_tables(self) -> bool:
        return sources.configured().database

    def _around(self, entry: Entry | None, **where: Any) -> list[Rule]:
        return (
            stored.around(self.sql(), self.principals, entry, **where) if self.uses_tables else []
        )

    def unstored(self, entry: Entry | None) -> list[Rule]:
        """The rules that are no rows of ours."""
        found = self.model_permissions(entry) if entry and setting("MODEL_PERMISSIONS") else []
        if sources.configured().others:
            found = found + sources.rules(self, entry, self.principals)
        return found

    def model_permissions(self, entry: Entry) -> list[Rule]:
        return permissions.on_model(entry)
