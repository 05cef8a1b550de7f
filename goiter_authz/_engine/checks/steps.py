"""The steps that rules pass through, after they are loaded and before precedence picks one.

Whatever can make two rows with the same rules get different answers, or one row get different
answers at different times, must be a step in ``STEPS``. The shortcut reads the same list, and
stands aside whenever a step is needed.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from django.db.models import Model

from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import AskedFields, Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.child_requirements import child_requirements, could_reach_target
from goiter_authz._engine.checks.code_rules import (
    CodeRuleCall,
    code_rules_for_model,
    code_rules_for_target,
    has_code_rules_for_row,
    is_reentrant_or_raise,
)
from goiter_authz._engine.checks.requirements import (
    Requirement,
    TargetKind,
    limit_impersonation,
    resource_values,
    rules_reaching,
)
from goiter_authz._engine.rules.conditions import evaluate_conditions
from goiter_authz._engine.rules.impersonation import is_impersonation
from goiter_authz._languages.code.declarations import declared_code_rules
from goiter_authz._languages.conditions.paths import RESOURCE, USER


class FluentExtras(NamedTuple):
    """What ``authz.check()`` can put in a question, and ``can()`` cannot. Only code rules use it.

    ``target(Invoice, {first, second}, period, Fields("total"), reason)`` is checked once for each
    invoice, with the values in the comments below.
    """

    elements_before_fields: tuple[object, ...] = ()  # (period,)
    elements_after_fields: tuple[object, ...] = ()  # (reason,)
    enclosing_set_rules: Sequence[Rule] = ()  # the code rules that held for {first, second}


NO_EXTRAS = FluentExtras()


@dataclass(eq=False, slots=True)
class QuestionType:
    """What sort of question is asked, with nothing about which row, or when.

    It compares by identity on purpose. The shortcut files its answers under one instance for each
    sort, and forgets them all by dropping those instances.
    """

    accessor_class: type
    action: str
    config: ModelConfig | None
    # The object's class, if the question is a plain one: about one stored row, with a string for
    # its action, no fields, and nothing else in its target list. Otherwise None.
    plain_row_class: type[Model] | None


@dataclass(slots=True)
class Evaluation:
    """One requirement on its way through the steps, which change ``rules`` and ``unmet``."""

    context: AccessorContext
    requirement: Requirement
    action: object  # as the caller gave it
    fields: AskedFields
    extras: FluentExtras
    rules: list[Rule]
    unmet: Sequence[Rule] = ()  # the rules that were dropped because of their conditions

    def question_type(self) -> QuestionType:
        requirement = self.requirement
        is_plain = (
            requirement.kind is TargetKind.ROW
            and isinstance(self.action, str)
            and self.fields == ()
            and not self.extras.elements_before_fields
            and not self.extras.elements_after_fields
        )
        row_class = None
        if is_plain and requirement.obj is not None:
            row_class = requirement.obj.__class__
        accessor_class = self.context.accessor.__class__
        return QuestionType(accessor_class, requirement.action, requirement.config, row_class)


class Step(ABC):
    """One reason to drop or add rules."""

    @abstractmethod
    def is_needed(self, question_type: QuestionType, rules: Sequence[Rule]) -> bool:
        """Could this step change these rules? If not, it is skipped.

        The shortcut remembers the result, so it may depend only on the arguments and on what
        the host has registered or declared.
        """

    @abstractmethod
    def apply(self, evaluation: Evaluation) -> None:
        """Change ``evaluation.rules``."""


class TimeWindowStep(Step):
    """Drops the rules that have not started yet, or have expired."""

    def is_needed(self, question_type: QuestionType, rules: Sequence[Rule]) -> bool:
        return any(rule.starts_at or rule.expires_at for rule in rules)

    def apply(self, evaluation: Evaluation) -> None:
        now = evaluation.context.now
        evaluation.rules = [rule for rule in evaluation.rules if rule.is_current(now)]


class ImpersonationStep(Step):
    """Keeps an allow of ``impersonate`` from superusers, and from users beyond its scope."""

    def is_needed(self, question_type: QuestionType, rules: Sequence[Rule]) -> bool:
        return is_impersonation(question_type.action, question_type.config)

    def apply(self, evaluation: Evaluation) -> None:
        evaluation.rules = limit_impersonation(
            evaluation.context.rules, evaluation.requirement, evaluation.rules
        )


class ConditionsStep(Step):
    """Drops the rules whose conditions do not hold."""

    def is_needed(self, question_type: QuestionType, rules: Sequence[Rule]) -> bool:
        return any(rule.conditions for rule in rules)

    def apply(self, evaluation: Evaluation) -> None:
        context = evaluation.context
        config = evaluation.requirement.config
        context.user_values.preload(evaluation.rules, config)
        value_sources = {
            USER: context.user_values.read,
            RESOURCE: resource_values(context.snapshot, evaluation.requirement, evaluation.rules),
        }
        met = []
        unmet = []
        for rule in evaluation.rules:
            if evaluate_conditions(context.snapshot, rule, config, value_sources):
                met.append(rule)
            else:
                unmet.append(rule)
        evaluation.rules = met
        evaluation.unmet = unmet


class CodeRulesStep(Step):
    """Asks the rules that are written in Python, and adds a rule for each that says yes."""

    def is_needed(self, question_type: QuestionType, rules: Sequence[Rule]) -> bool:
        if not declared_code_rules:
            return False
        if question_type.plain_row_class is None or question_type.config is None:
            return True
        return has_code_rules_for_row(
            question_type.accessor_class,
            question_type.action,
            question_type.config,
            question_type.plain_row_class,
        )

    def apply(self, evaluation: Evaluation) -> None:
        context = evaluation.context
        requirement = evaluation.requirement
        call = self._call_for(evaluation)
        if is_reentrant_or_raise(context, call):
            # A check that re-enters itself finds no allow, but for those of a set around it.
            enclosing_set_rules = evaluation.extras.enclosing_set_rules
            evaluation.rules = [
                rule for rule in evaluation.rules if rule.deny or rule in enclosing_set_rules
            ]
        elif requirement.kind is TargetKind.ROW:
            evaluation.rules += code_rules_for_target(context, call, requirement.row.key)
        elif requirement.config is not None and requirement.obj is None:
            # A whole model, or a child of which there is no instance to show.
            evaluation.rules += code_rules_for_model(context, call)
        else:
            evaluation.rules += code_rules_for_target(context, call)

    def _call_for(self, evaluation: Evaluation) -> CodeRuleCall:
        requirement = evaluation.requirement
        target: tuple[object, ...] = ()
        if requirement.config is not None:
            target += (requirement.config.model,)
        if requirement.obj is not None:
            target += (requirement.obj,)

        # A string is passed in its normal spelling, and any other object as it is.
        action = evaluation.action
        if isinstance(action, str):
            action = requirement.action
        return CodeRuleCall(
            action,
            requirement.config,
            target + evaluation.extras.elements_before_fields,
            evaluation.fields,
            evaluation.extras.elements_after_fields,
            uses_stored_rows=requirement.kind is TargetKind.ROW,
            checked_as=requirement.checked_as,
        )


class ChildModelsStep(Step):
    """Adds the denies that hold for the target as a row of a multi-table child."""

    def is_needed(self, question_type: QuestionType, rules: Sequence[Rule]) -> bool:
        return question_type.config is not None and bool(question_type.config.child_models)

    def apply(self, evaluation: Evaluation) -> None:
        context = evaluation.context
        extras = evaluation.extras._replace(enclosing_set_rules=())
        for requirement in child_requirements(context.snapshot, evaluation.requirement):
            denies = rules_reaching(context.rules, requirement)
            as_child = Evaluation(
                context, requirement, evaluation.action, evaluation.fields, extras, denies
            )
            run_steps(as_child)
            if as_child.rules and could_reach_target(context.snapshot, requirement):
                evaluation.rules += as_child.rules


# In order: each step sees the rules as the one before it left them.
STEPS: tuple[Step, ...] = (
    TimeWindowStep(),
    ImpersonationStep(),
    ConditionsStep(),
    CodeRulesStep(),
    ChildModelsStep(),
)


def run_steps(evaluation: Evaluation) -> None:
    """Take an evaluation's rules through each step that is needed."""
    question_type = evaluation.question_type()
    for step in STEPS:
        if step.is_needed(question_type, evaluation.rules):
            step.apply(evaluation)
