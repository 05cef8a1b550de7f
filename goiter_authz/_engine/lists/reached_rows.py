"""Which rows of a table a rule reaches, going by its target and its scope.

Conditions and precedence are left to ``filter_builder``.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

from django.db.models import Model

from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.owners import OwnerRelation
from goiter_authz._core.rule import ON_GROUP, Rule
from goiter_authz._core.rule_origins import Ownership
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.code_rules import QueryRuleOrigin
from goiter_authz._engine.lists.filter_builder import WHOLE_TABLE
from goiter_authz._engine.rules.impersonation import users_with_access_outside
from goiter_authz._sql.filters import RowFilter
from goiter_authz._sql.key_sets import FromQuery, OwnedRows, RowsInScopes
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz._sql.rule_key_sets import NamedRows, RowsInGroups, RowsWithObjectRules
from goiter_authz.models._references import unfiltered


def rows_in_rule_scopes(config: ModelConfig, rules: list[Rule]) -> list[RowFilter]:
    """The rows that lie in the scope of any of the rules."""
    if any(rule.scope is None for rule in rules):
        return [WHOLE_TABLE]  # ROOT holds every row

    possible_scope_models = {config.base_model, *config.enclosing_models}
    scopes = set()
    for rule in rules:
        if rule.scope is not None and rule.scope.model in possible_scope_models:
            scopes.add(rule.scope)
    if not scopes:
        return []
    return [RowFilter(RowsInScopes(config.model, scopes))]


@dataclass(slots=True)
class ObjectFinder:
    """Finds the objects that an accessor's rules reach.

    Rules of one kind share a key set where they can, so that the statement grows with the kinds
    of rule and not with their number.
    """

    context: AccessorContext
    config: ModelConfig

    def rows_reached_by(self, rules: list[Rule]) -> list[RowFilter]:
        model_level_rules = []
        pattern_rules = []
        rules_naming_a_target = []
        owned_or_queried_rows = []
        # The order of the branches matters: see the special forms under ``Rule``. A query rule
        # looks like a model-level rule, and would reach the whole table if taken for one.
        for rule in rules:
            if isinstance(rule.origin, Ownership):
                owned_or_queried_rows += self._owned_rows(rule.origin.owner)
            elif isinstance(rule.origin, QueryRuleOrigin):
                owned_or_queried_rows.append(self._rows_matching_query(rule.origin))
            elif rule.is_model_level:
                model_level_rules.append(rule)
            elif rule.pattern is not None:
                pattern_rules.append(rule)
            else:
                rules_naming_a_target.append(rule)

        return [
            *rows_in_rule_scopes(self.config, model_level_rules),
            *owned_or_queried_rows,
            *self._rows_with_stored_rules(pattern_rules),
            *self._named_objects_and_groups(rules_naming_a_target),
        ]

    def _owned_rows(self, owner: OwnerRelation) -> list[RowFilter]:
        """The rows that the accessor, or a group of theirs, owns through one relation."""
        owner_keys = self.context.groups.keys_of(owner.kind)
        if not owner_keys:
            return []
        owned = OwnedRows(self.config.model, owner, owner_keys)
        if not owner.must_be_member:
            return [RowFilter(owned)]

        # This ownership counts only in a tenant where the owner still has a group.
        tenants = self.context.groups.tenants
        if not tenants:
            return []
        in_those_tenants = pk_in(RowsInScopes(self.config.model, tenants), self.context.now)
        return [RowFilter(owned, in_those_tenants)]

    def _rows_matching_query(self, origin: QueryRuleOrigin) -> RowFilter:
        """The rows that match a query rule's ``Q``. As a subquery, its joins repeat no row."""
        matching_rows = unfiltered(origin.rule.model or self.config.model).filter(origin.test)
        return RowFilter(FromQuery(matching_rows.values("pk").query))

    def _rows_with_stored_rules(self, pattern_rules: list[Rule]) -> list[RowFilter]:
        """The rows that stored rules name one by one.

        There can be very many such rules, so they stay in the database, and the SQL reads their
        table. Each rule here stands for all the stored ones that fit its pattern.
        """
        rules_by_pattern: dict[Hashable, list[Rule]] = defaultdict(list)
        for rule in pattern_rules:
            pattern = rule.pattern
            if pattern is not None:
                shared_columns = (pattern.scope_model, pattern.fields, pattern.conditions)
                rules_by_pattern[shared_columns].append(rule)

        row_filters = []
        for similar_rules in rules_by_pattern.values():
            principals = self.context.groups.principals
            keys = RowsWithObjectRules(self.config.model, principals, similar_rules)
            row_filters.append(RowFilter(keys))
        return row_filters

    def _named_objects_and_groups(self, rules: list[Rule]) -> list[RowFilter]:
        """The rows that rules name, by key or by group, and that lie in the rule's own scope."""
        # Pairs of (target's key, scope's key), for each kind of target and model of scope.
        pairs_by_kind: dict[tuple[str, type[Model] | None], set[tuple[Key, Key]]] = defaultdict(set)
        for rule in rules:
            if rule.key is None:
                continue
            if rule.scope is None:
                pairs_by_kind[rule.target_kind, None].add((rule.key, ""))  # ROOT has no key
            else:
                pairs_by_kind[rule.target_kind, rule.scope.model].add((rule.key, rule.scope.key))

        row_filters = []
        for (target_kind, scope_model), pairs in pairs_by_kind.items():
            if target_kind == ON_GROUP:
                row_filters.append(RowFilter(RowsInGroups(self.config.model, scope_model, pairs)))
            else:
                row_filters.append(RowFilter(NamedRows(self.config.model, scope_model, pairs)))
        return row_filters


@dataclass(slots=True)
class ImpersonationFinder:
    """Finds the users whom rules about ``impersonate`` reach.

    It differs from ``ObjectFinder`` in one way: an allow that is not at ROOT does not reach a user
    who holds anything outside the allow's scope.
    """

    context: AccessorContext
    config: ModelConfig

    def rows_reached_by(self, rules: list[Rule]) -> list[RowFilter]:
        unlimited_rules = []
        allows_by_scope: dict[RowRef, list[Rule]] = defaultdict(list)
        for rule in rules:
            if rule.deny or rule.scope is None:
                unlimited_rules.append(rule)
            else:
                allows_by_scope[rule.scope].append(rule)

        finder = ObjectFinder(self.context, self.config)
        row_filters = finder.rows_reached_by(unlimited_rules)
        for scope, allows in allows_by_scope.items():
            holds_nothing_outside = ~users_with_access_outside(self.context.snapshot, scope)
            # Only ownership comes with a test of its own, and it is never among these rules.
            for row_filter in finder.rows_reached_by(allows):
                row_filters.append(RowFilter(row_filter.keys, holds_nothing_outside))
        return row_filters
