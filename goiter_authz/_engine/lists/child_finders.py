"""Brings the denies on child models into a list. ``rules/child_denies.py`` says why."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime

from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.code_rules import CodeRuleCall, has_code_rules_for_rows
from goiter_authz._engine.lists.filter_builder import RowFinder, select_matching_rows
from goiter_authz._engine.rules.child_denies import denies_added_by_child, may_have_rows_of_child
from goiter_authz._sql.filters import RowFilter


class CombinedFinder:
    """Holds the rules of several models for one precedence, each with its own model's finder."""

    def __init__(self, rules: Iterable[Rule], finder: RowFinder) -> None:
        self.rules = list(rules)
        self._own_finder = finder
        self._child_finders: list[RowFinder] = []
        self._finder_position_by_deny: dict[Rule, int] = {}

    def add_child(self, denies: Iterable[Rule], finder: RowFinder) -> None:
        for deny in denies:
            # Rules compare by identity, and one rule can come in through several children.
            copy = replace(deny)
            self.rules.append(copy)
            self._finder_position_by_deny[copy] = len(self._child_finders)
        self._child_finders.append(finder)

    def rows_reached_by(self, rules: list[Rule]) -> list[RowFilter]:
        own_rules = []
        denies_by_position = defaultdict(list)
        for rule in rules:
            if rule in self._finder_position_by_deny:
                denies_by_position[self._finder_position_by_deny[rule]].append(rule)
            else:
                own_rules.append(rule)

        row_filters = self._own_finder.rows_reached_by(own_rules)
        for position, denies in denies_by_position.items():
            row_filters += self._child_finders[position].rows_reached_by(denies)
        return row_filters


@dataclass(slots=True)
class ChildTableFinder:
    """Runs what another finder finds on the child's own table, which has the child's columns.

    A child shares its parent's key, so the result serves a list of any model of the row.
    """

    finder: RowFinder
    child: ModelConfig
    now: datetime

    def rows_reached_by(self, rules: list[Rule]) -> list[RowFilter]:
        return [
            RowFilter(select_matching_rows(self.child.model, row_filter, self.now))
            for row_filter in self.finder.rows_reached_by(rules)
        ]


def child_denies_for_list(
    context: AccessorContext, loaded_rules: Iterable[Rule], action: str, call: CodeRuleCall
) -> list[Rule] | None:
    """The current denies that the call's child adds, apart from those in code.

    None means that the child has no say in the list, in code or otherwise.
    """
    child = call.config
    listed = call.checked_as
    assert child is not None and listed is not None
    current_rules = [rule for rule in loaded_rules if rule.is_current(context.now)]
    denies = denies_added_by_child(current_rules, action, child, listed)
    if not denies and not has_code_rules_for_rows(context, call):
        return None
    if not may_have_rows_of_child(context.snapshot, listed, child):
        return None
    return denies
