"""Evaluates one condition of a rule: finds the values of its operands, and has them compared."""

import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache, partial
from typing import TypeAlias, cast

from django.db.models import Q

from goiter_authz._core.keys import to_key
from goiter_authz._core.rule import Rule
from goiter_authz._databases.json_values import is_plain_key
from goiter_authz._engine.rules.condition_json import PythonOnly, compare_listed_json
from goiter_authz._engine.rules.condition_operands import (
    Now,
    OperandValues,
    Outcome,
    all_hold,
    compare_operands,
    some_holds,
    unless_not_finite,
)
from goiter_authz._engine.snapshot.field_values import preload_values, values_of_row
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.snapshot.request_context import asked_of_any_context
from goiter_authz._languages.conditions.comparisons import (
    COMPARISONS,
    CONTAINS_ALL,
    EXISTS,
    IN_NETWORK,
)
from goiter_authz._languages.conditions.condition import (
    AnyCondition,
    Condition,
    Operand,
    RuleCondition,
)
from goiter_authz._languages.conditions.json_values import LISTABLE_TYPES
from goiter_authz._languages.conditions.paths import CONTEXT, ITEM, SERVICE, ResolvedPath
from goiter_authz._languages.conditions.row_tests import ListedPath, rows_with_item
from goiter_authz._languages.conditions.value_types import ConditionError

logger = logging.getLogger("goiter_authz")


class EveryRow:
    """Marks the side that is being listed. Its values stay in the database, for SQL to compare."""


class UnknownRow:
    """Marks a side about which nothing is known, as in a question about a whole model."""


ValueReader: TypeAlias = Callable[[ResolvedPath], list[object]]
ValueSource: TypeAlias = ValueReader | type[EveryRow] | type[UnknownRow]
ValueSources: TypeAlias = Mapping[str, ValueSource]  # by "user", "resource" and "item"


@dataclass(slots=True)
class RuleEvaluation:
    """Evaluates the conditions of one rule, for one question."""

    snapshot: Snapshot
    rule: Rule
    value_sources: ValueSources
    optimistic: bool

    def evaluate(self, condition: RuleCondition) -> Outcome:
        """Raises ``PythonOnly`` if SQL cannot express the condition for ``EveryRow``."""
        operands = condition.operands
        if self._lacks_context(operands):
            return self._against_the_accessor() or self._is_assumed(condition)
        if any(self._source_of(operand) is UnknownRow for operand in operands):
            if isinstance(condition, AnyCondition) and self.optimistic and not self.rule.deny:
                # What it asks of the context or of a known row can still rule it out.
                return self._evaluate_for_item(condition, UnknownRow)
            return self.assumed_outcome()
        try:
            if isinstance(condition, AnyCondition):
                return self._evaluate_any(condition)
            return self._evaluate_comparison(condition)
        except ConditionError as error:
            log_misfit_once(self.rule.name, self.rule.deny, "a value", str(error))
            return self._against_the_accessor()

    def assumed_outcome(self) -> bool:
        """What a condition counts as when it needs a row that is unknown, or only Python."""
        if self.optimistic:
            return not self._against_the_accessor()
        return self._against_the_accessor()

    def _against_the_accessor(self) -> bool:
        """The outcome that grants less: a deny's condition holds, and an allow's fails."""
        return self.rule.deny

    def _source_of(self, operand: Operand) -> ValueSource | None:
        return self.value_sources.get(operand.path.root)

    def _lacks_context(self, operands: tuple[Operand, ...]) -> bool:
        for operand in operands:
            name = operand.context_name
            if name is not None and self.snapshot.context.read(name) is None:
                return True
        return False

    def _is_assumed(self, condition: RuleCondition) -> bool:
        """Whoever gives a rule with this very condition passes on no more than they hold."""
        question = asked_of_any_context()
        if question is None or any(operand.path.root != CONTEXT for operand in condition.operands):
            return False
        return json.dumps(condition.as_json()) in question.assumed_conditions

    def _evaluate_any(self, condition: AnyCondition) -> Outcome:
        rows = condition.rows
        source = self.value_sources[condition.path.root]
        if source is EveryRow:
            test = self._evaluate_for_item(condition, EveryRow)
            if test is False:
                return False
            return rows_with_item(rows, Q() if test is True else test)

        read_values = cast(ValueReader, source)
        keys = dict.fromkeys(to_key(rows.end_model, pk) for pk in read_values(rows))
        preload_values(self.snapshot, rows.item_paths, keys)
        outcomes = []
        for key in keys:
            read_item = partial(values_of_row, self.snapshot, key=key)
            outcomes.append(self._evaluate_for_item(condition, read_item))
        return some_holds(outcomes)

    def _evaluate_for_item(self, condition: AnyCondition, item: ValueSource) -> Outcome:
        inner = replace(self, value_sources={**self.value_sources, ITEM: item})
        outcomes = []
        python_only = None
        for comparison in condition.comparisons:
            try:
                outcomes.append(inner.evaluate(comparison))
            except PythonOnly as error:
                python_only = error  # it makes no difference if another comparison fails
        outcome = all_hold(outcomes)
        if python_only is not None and outcome is not False:
            raise python_only
        return outcome

    def _evaluate_comparison(self, condition: Condition) -> Outcome:
        question = asked_of_any_context()
        if question is None or not any(operand.is_now for operand in condition.operands):
            return self._compare_at(condition, self.snapshot.now)

        # Delegation looks at a few moments. Neither a deny nor a gap between allows may hide
        # between two of them. An order changes its answer only once as time passes, so its two ends
        # tell. Equality has no ends.
        if condition.operator != EXISTS and not COMPARISONS[condition.operator].ordered:
            return self._against_the_accessor()
        outcomes = [self._compare_at(condition, end) for end in (question.since, self.snapshot.now)]
        return some_holds(outcomes) if self.rule.deny else all_hold(outcomes)

    def _compare_at(self, condition: Condition, now: datetime) -> Outcome:
        json_position = self._position_of_listed_json(condition)
        operands = [self._read(operand, now) for operand in condition.operands]
        otherwise = self._against_the_accessor()
        if json_position is None:
            outcome = compare_operands(condition, operands)
        else:
            outcome = compare_listed_json(condition, operands, json_position, otherwise=otherwise)
        return unless_not_finite(condition, operands, outcome, otherwise=otherwise)

    def _position_of_listed_json(self, condition: Condition) -> int | None:
        """Which operand looks into JSON on the listed side, if any. Raises ``PythonOnly``."""
        if EveryRow not in self.value_sources.values():
            return None
        is_left_listed = self._source_of(condition.left) is EveryRow
        if is_left_listed and condition.operator == IN_NETWORK:
            raise PythonOnly(condition.left.path)  # not every database can parse an address

        json_position = None
        for position, operand in enumerate(condition.operands):
            if self._source_of(operand) is not EveryRow or operand.value_type is not None:
                continue
            is_second_json = json_position is not None
            must_be_in_column = (
                position > 0 and is_left_listed and condition.operator == CONTAINS_ALL
            )
            if is_second_json or must_be_in_column or not _is_listable_json(condition, operand):
                raise PythonOnly(operand.path)
            json_position = position
        return json_position

    def _read(self, operand: Operand, now: datetime) -> OperandValues:
        if operand.is_now:
            return Now(now + operand.shift)
        path = operand.resolved
        if path is None:
            return [self.snapshot.context.read(operand.path.steps[0])]

        source = self.value_sources[operand.path.root]
        if source is EveryRow:
            if path.field is SERVICE:
                return []  # only an operator has a service, and no row is an operator
            return ListedPath(path, from_item=operand.path.root == ITEM)
        read_values = cast(ValueReader, source)  # evaluate() has ruled out UnknownRow
        return read_values(path)


def _is_listable_json(condition: Condition, operand: Operand) -> bool:
    path = operand.resolved
    if path is None or not path.is_json or not all(is_plain_key(key) for key in path.rest):
        return False
    return condition.value_type is None or condition.value_type in LISTABLE_TYPES


@lru_cache(maxsize=1024)  # or else every check would repeat the warning
def log_misfit_once(rule_name: str, deny: bool, subject: str, problem: str) -> None:
    outcome = "it denies" if deny else "it allows nothing"
    logger.warning(
        "The conditions of %s do not fit %s, so %s: %s", rule_name, subject, outcome, problem
    )
