"""Finds conditions whose outcome is the same for every row and request, mostly through a slip."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product

from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.conditions.comparisons import (
    COMPARISONS,
    EXISTS,
    IN_NETWORK,
    Equality,
    Ordering,
)
from goiter_authz._languages.conditions.condition import AnyCondition, Condition, RuleCondition
from goiter_authz._languages.conditions.paths import CONTEXT, Path
from goiter_authz._languages.conditions.value_types import TEXT, ConditionError, as_json

_MAX_VALUES_SHOWN = 5

_Bound = tuple[Sequence[object], bool]  # the literals, and whether they are included


def dead_condition_warnings(conditions: Sequence[RuleCondition]) -> list[str]:
    """The warnings about the conditions of one rule, or about those inside one ``any``."""
    warnings: list[str] = []
    comparisons = []
    for condition in conditions:
        if isinstance(condition, AnyCondition):
            warnings += dead_condition_warnings(condition.comparisons)
            continue
        comparisons.append(condition)
        warning = _problem_with(condition)
        if warning is not None:
            warnings.append(warning)
    return [*warnings, *_contradictions(comparisons)]


def _problem_with(condition: Condition) -> str | None:
    subject = f"The condition {condition.operator} on {condition.left.path}"
    if condition.operator == EXISTS:
        if condition.left.path.root == CONTEXT and not condition.literals[0]:
            return (
                f"{subject} cannot test for a missing value. Whatever it asks, a condition on a "
                "missing context value fails in an allow and holds in a deny."
            )
        return None
    if not condition.right and not condition.literals:
        outcome = "always" if COMPARISONS[condition.operator].negated else "never"
        return f"{subject} lists no value, so it {outcome} holds."

    choices = _choices_of_left_side(condition)
    if not choices:
        return None
    comparison = COMPARISONS[condition.operator]
    unmatched = [
        as_json(literal)
        for literal in condition.literals
        if not comparison.in_python(choices, [literal])
    ]
    if not unmatched:
        return None
    shown = ", ".join(f"{value!r:.80}" for value in unmatched[:_MAX_VALUES_SHOWN])
    hint = did_you_mean(unmatched[0], [choice for choice in choices if isinstance(choice, str)])
    return f"{subject} names {shown}, which none of the field's choices can match.{hint}"


def _choices_of_left_side(condition: Condition) -> list[object]:
    """All the values that the field is meant to hold. It is empty if they are not known."""
    path, value_type = condition.left.resolved, condition.value_type
    if path is None or path.end is None or path.value_type is None or value_type is None:
        return []
    field = path.end
    # Choices that come from a function may differ tomorrow, or be read from the database.
    is_fixed = isinstance(field.choices, list | tuple)
    if not field.choices or not is_fixed or condition.operator == IN_NETWORK:
        return []

    values = [value for value, _label in field.flatchoices]
    if not callable(field.default):
        values.append(field.default)
    if value_type is TEXT and (field.blank or not field.has_default()):
        values.append("")
    choices = []
    for value in values:
        with suppress(ConditionError):  # None, or the mark for no default
            choices.append(value_type.convert(value))
    return choices


def _contradictions(conditions: Sequence[Condition]) -> Iterator[str]:
    conditions_by_path: dict[Path, list[Condition]] = defaultdict(list)
    for condition in conditions:
        if _compares_one_value_with_literals(condition):
            conditions_by_path[condition.left.path].append(condition)
    for path, on_path in conditions_by_path.items():
        if _rule_out_every_listed_value(on_path) or _bounds_cross(on_path):
            yield (
                f"{path} has one value, and no value meets all the conditions on it. For "
                "alternatives, list them in one 'equal', or write a rule for each."
            )


def _compares_one_value_with_literals(condition: Condition) -> bool:
    if condition.operator in (EXISTS, IN_NETWORK) or condition.right or not condition.literals:
        return False
    path = condition.left.resolved
    return condition.left.value_type is not None and (path is None or not path.is_to_many)


def _rule_out_every_listed_value(conditions: Sequence[Condition]) -> bool:
    """If one condition says which values are possible, does each of them fail a condition?"""
    for condition in conditions:
        comparison = COMPARISONS[condition.operator]
        if isinstance(comparison, Equality) and not comparison.negated:
            return not any(_meets_all(value, conditions) for value in condition.literals)
    return False


def _bounds_cross(conditions: Sequence[Condition]) -> bool:
    """Is a lower bound beyond an upper one, as in "after 22:00" with "before 06:00"?"""
    lower_bounds: list[_Bound] = []
    upper_bounds: list[_Bound] = []
    for condition in conditions:
        comparison = COMPARISONS[condition.operator]
        if isinstance(comparison, Ordering):
            bounds = upper_bounds if comparison.less else lower_bounds
            bounds.append((condition.literals, comparison.or_equal))
    for (lower, includes_lower), (upper, includes_upper) in product(lower_bounds, upper_bounds):
        in_order = Ordering(less=True, or_equal=includes_lower and includes_upper)
        if not in_order.in_python(lower, upper):
            return True
    return False


def _meets_all(value: object, conditions: Sequence[Condition]) -> bool:
    for condition in conditions:
        comparison = COMPARISONS[condition.operator]
        if comparison.in_python([value], condition.literals) == comparison.negated:
            return False
    return True
