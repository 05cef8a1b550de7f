"""Gathers the rules for a question from wherever they come."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

from goiter_authz._core.keys import Key, Ref
from goiter_authz._core.registry import Entry, entries
from goiter_authz._core.rule import Principal, Rule
from goiter_authz._core.settings import setting
from goiter_authz._engine.rules import model_permissions as permissions
from goiter_authz._engine.rules import rule_stores as sources
from goiter_authz._engine.rules.object_rules import Case, owners_rule, sort_out, surroundings
from goiter_authz._engine.snapshot.object_relations import Facts, Reader
from goiter_authz._sql import select_rules as stored


class Rulebook(Reader):
    """Everybody's rules. ``Inquiry`` narrows them to one accessor's."""

    whose: Hashable = ("everybody",)
    # Delegation asks about a model to learn which rules are held, not which rows they reach.
    weighs_rules_only = False

    @property
    def principals(self) -> frozenset[Principal] | None:
        return None

    def cases(self, entry: Entry, keys: Iterable[Key]) -> dict[Key, Case]:
        """For each stored row, the rules whose target and scope take it in."""

        def read(missing: list[Key]) -> dict[Key, Case]:
            return self.reaching(entry, list(self.facts(entry, missing).values()))

        return self.known.many(("cases", self.whose, entry), keys, read)

    def reaching(self, entry: Entry, each: Sequence[Facts]) -> dict[Key, Case]:
        if not each:
            return {}
        groups, scopes = surroundings(each)
        rules = self._around(
            entry, keys=[facts.key for facts in each], groups=groups, scopes=scopes
        )
        owning = self.owning() if setting("OWNERSHIP") else lambda facts, owners: ()
        return sort_out(entry, rules + self.unstored(entry), each, owning)

    def owning(self) -> Callable[[Facts, Any], tuple[Rule, ...]]:
        """Gives the implicit rules of those of a row's owners who count."""
        return lambda facts, owners: tuple(
            owners_rule(principal, owner, facts.entry) for owner, principal in facts.owners
        )

    def from_files(self) -> list[Rule]:
        """The rules of the other stores, whatever they are about."""
        found = (
            r for entry in (None, *entries()) for r in sources.rules(self, entry, self.principals)
        )
        return list({rule.origin: rule for rule in found}.values())

    def rules_without_target(self, scopes: frozenset[Ref]) -> Sequence[Rule]:
        def read() -> list[Rule]:
            rules = self._around(None, scopes=scopes) + self.unstored(None)
            return [rule for rule in rules if rule.concerns(None) and rule.reaches(scopes)]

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
