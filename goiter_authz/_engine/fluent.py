"""``authz.check(user).target(...).action(...)``: several actions, sets, and any objects.

Such a check is taken apart into single ones, each with one action and no set, for ``evaluate``.
"""

from collections import defaultdict
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from asgiref.sync import sync_to_async
from django.db.models import Model, QuerySet

from goiter_authz._core.constants import Accessor, Fields
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.registry import concrete_model
from goiter_authz._core.rule import Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import checked_action, checked_fields, require_single_action
from goiter_authz._engine.checks.child_sets import child_denies_for_set
from goiter_authz._engine.checks.code_rules import (
    CodeRuleCall,
    code_rules_for_set,
    is_reentrant_or_raise,
)
from goiter_authz._engine.checks.evaluate import (
    Verdict,
    evaluate,
    evaluate_by_code_rules,
    forced_verdict,
)
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.checks.requirements import Reason
from goiter_authz._engine.checks.steps import FluentExtras
from goiter_authz._engine.explain import Decision, explain_verdict
from goiter_authz._engine.refusals import refusal
from goiter_authz._languages.code.annotations import TargetSet

# An allow of a whole set ranks below every rule, so that a deny on an element always wins.
_SET_ALLOW_PRIORITY = -(2**63)


class _Outcome(NamedTuple):
    """A verdict, with the single action and target that it is about."""

    verdict: Verdict
    action: object
    target: object

    def explain(self, context: AccessorContext) -> Decision:
        return explain_verdict(context, self.verdict, self.action, self.target, None)


@dataclass(frozen=True)
class Check:
    """A question being put together. Each method gives a new one, so a part can be reused."""

    _accessor: Accessor
    _target: tuple[object, ...] = ()
    _actions: tuple[object, ...] = ()

    def target(self, *elements: object) -> Self:
        """Add to the target, from broad to narrow: a model, an object or a set, then ``Fields``."""
        return replace(self, _target=self._target + elements)

    def action(self, first: object, /, *others: object) -> Self:
        """Add actions. Each of them must be allowed."""
        for action in (first, *others):
            require_single_action(action)
        return replace(self, _actions=(*self._actions, first, *others))

    def is_authorized(self) -> bool:
        _context, outcome = self._decide()
        return outcome.verdict.allowed

    def require(self) -> None:
        """Raise ``AccessDenied`` unless it is authorized."""
        context, outcome = self._decide()
        if not outcome.verdict.allowed:
            raise refusal(self._accessor, outcome.action, outcome.target, outcome.explain(context))

    def explain(self) -> Decision:
        """The decision on the first action and object that is refused, or else on the last."""
        context, outcome = self._decide()
        return outcome.explain(context)

    async def ais_authorized(self) -> bool:
        return await sync_to_async(self.is_authorized)()

    async def arequire(self) -> None:
        await sync_to_async(self.require)()

    async def aexplain(self) -> Decision:
        return await sync_to_async(self.explain)()

    def __bool__(self) -> bool:
        # Otherwise "if authz.check(...):" would let everybody in.
        raise TypeError("A check is no answer yet. End it with is_authorized() or require().")

    def _decide(self) -> tuple[AccessorContext, _Outcome]:
        if not self._actions:
            raise ValueError("A check needs an action. Call action() before asking.")
        context = AccessorContext(self._accessor)
        elements = [_as_element(given) for given in self._target]
        for action in self._actions:
            outcome = _decide_action(context, action, elements, enclosing_set_rules=())
            if not outcome.verdict.allowed:
                break
        return context, outcome


def check(accessor: Accessor) -> Check:
    """Begin a question that ``can`` cannot ask: several actions, a set, or any Python objects."""
    return Check(accessor)


def _as_element(given: object) -> object:
    if isinstance(given, Set | list | tuple | QuerySet):
        return TargetSet(given)
    return given


def _decide_action(
    context: AccessorContext,
    action: object,
    elements: list[object],
    enclosing_set_rules: Sequence[Rule],
) -> _Outcome:
    """Decide one action. ``enclosing_set_rules`` held for the sets that the elements came from."""
    elements = _with_leading_model(elements)
    first_set = _first_set(elements)
    if first_set is not None and not first_set.members:
        return _Outcome(Verdict(False, Reason.EMPTY_SET), action, None)

    call = _as_call(action, elements)
    forced = forced_verdict(context)
    if forced is not None:
        narrowest = call.target[-1] if call.target else None
        return _Outcome(forced, action, narrowest)
    if first_set is None:
        return _decide_single(context, action, call, enclosing_set_rules)
    if is_reentrant_or_raise(context, call):
        return _Outcome(Verdict(False, Reason.RULES), action, None)

    # Each member must be allowed, by a rule of its own or by one that holds for the whole set.
    position, members = first_set
    prefetch_objects(context, members, action if isinstance(action, str) else None)
    enclosing_set_rules = [*enclosing_set_rules, *_rules_for_whole_set(context, call, position)]
    parts = _split_by_model(members) if position == 0 else list(members)
    for part in parts:
        narrowed = [*elements[:position], part, *elements[position + 1 :]]
        outcome = _decide_action(context, action, narrowed, enclosing_set_rules)
        if not outcome.verdict.allowed:
            break
    return outcome


def _decide_single(
    context: AccessorContext,
    action: object,
    call: CodeRuleCall,
    enclosing_set_rules: Sequence[Rule],
) -> _Outcome:
    """Decide one action on a target list that has no set in it."""
    model = _leading_model(call.target)
    if call.target and model is None:
        verdict = evaluate_by_code_rules(context, call._replace(action=action), enclosing_set_rules)
        return _Outcome(verdict, action, call.target[-1])

    # Stored rules speak of the start of the list: a model, and an object of that model.
    target: object = model
    remaining = call.target[1:]
    if model is not None:
        if remaining and isinstance(remaining[0], concrete_model(model)):
            target = remaining[0]
            remaining = remaining[1:]
        if any(isinstance(element, concrete_model(model)) for element in remaining):
            raise TypeError(
                "A target list runs from broad to narrow. Give several objects as a set."
            )
    extras = FluentExtras(remaining, call.elements_after_fields, enclosing_set_rules)
    verdict = evaluate(context, action, target, fields=call.fields, extras=extras)
    return _Outcome(verdict, action, target)


def _rules_for_whole_set(context: AccessorContext, call: CodeRuleCall, position: int) -> list[Rule]:
    rules = []
    for rule in code_rules_for_set(context, call, position):
        if rule.deny:
            rules.append(rule)
        else:
            rules.append(replace(rule, priority=_SET_ALLOW_PRIORITY))
    if position == 1:  # the set of objects, right after their model
        rules += child_denies_for_set(context, call)
    return rules


def _as_call(action: object, elements: list[object]) -> CodeRuleCall:
    """Cut a target list in two at its first ``Fields``, and check the action and field names."""
    model = _leading_model(elements)
    config = get_model_config(model) if model else None

    cut = len(elements)
    names: list[str] = []
    for position, element in enumerate(elements):
        if isinstance(element, Fields):
            cut = min(cut, position)
            names += element
    fields = checked_fields(tuple(names), config)

    if isinstance(action, str):
        action = checked_action(action, config) or action
    before = tuple(elements[:cut])
    after = tuple(elements[cut + 1 :])
    return CodeRuleCall(action, config, before, fields, after, uses_stored_rows=True)


class _SetInList(NamedTuple):
    position: int
    members: TargetSet


def _first_set(elements: Sequence[object]) -> _SetInList | None:
    for position, element in enumerate(elements):
        if isinstance(element, TargetSet):
            return _SetInList(position, element)
    return None


def _leading_model(elements: Sequence[object]) -> type[Model] | None:
    first = elements[0] if elements else None
    if isinstance(first, type) and issubclass(first, Model):
        return first
    return None


def _with_leading_model(elements: list[object]) -> list[object]:
    """A bare instance, or a set of instances of one model, stands for (that model, it)."""
    if not elements:
        return elements
    first = elements[0]
    members = list(first) if isinstance(first, TargetSet) else [first]
    instances = [member for member in members if isinstance(member, Model)]
    if not instances or len(instances) < len(members):
        return elements

    lineages = [_lineage(obj) for obj in instances]
    for model in lineages[0]:
        if all(model in lineage for lineage in lineages):
            return [model, *elements]
    return elements


def _lineage(obj: Model) -> list[type[Model]]:
    """The object's concrete model, then the models that it extends."""
    model = concrete_model(obj.__class__)
    return [model, *model._meta.get_parent_list()]


def _split_by_model(members: TargetSet) -> list[object]:
    """A set of several models goes on as one set for each, so that none escapes its set rules."""
    instances_by_model: dict[type[Model], list[Model]] = defaultdict(list)
    other_members = []
    for member in members:
        if isinstance(member, Model):
            instances_by_model[_lineage(member)[-1]].append(member)
        else:
            other_members.append(member)
    sets = [TargetSet(instances) for instances in instances_by_model.values()]
    return [*sets, *other_members]
