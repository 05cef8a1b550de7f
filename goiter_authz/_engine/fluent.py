"""``authz.check(user).target(...).action(...)``: several actions, sets, and any objects."""

from collections import defaultdict
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, Self

from asgiref.sync import sync_to_async
from django.db.models import Model, QuerySet
from django.db.models.base import ModelBase

from goiter_authz._core.constants import Accessor, Fields
from goiter_authz._core.registry import concrete_model, get_model_config
from goiter_authz._core.rule import Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import checked_action, checked_fields
from goiter_authz._engine.checks.code_rules import CodeRuleCall, code_rules_for_target, is_reentrant
from goiter_authz._engine.checks.evaluate import (
    Verdict,
    evaluate,
    evaluate_by_code_rules,
    forced_verdict,
)
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.checks.requirements import Reason
from goiter_authz._engine.explain import Decision, explain_verdict
from goiter_authz._engine.refusals import refusal
from goiter_authz._languages.code.annotations import TargetSet


@dataclass(frozen=True)
class Check:
    """A question being put together. Each step gives a new one, so a part can be reused."""

    _accessor: Accessor
    _target: tuple[object, ...] = ()
    _actions: tuple[object, ...] = ()

    def target(self, *elements: object) -> Self:
        """From broad to narrow: a model, an object or a set of them, then ``Fields``."""
        return replace(self, _target=self._target + elements)

    def action(self, first: object, /, *others: object) -> Self:
        """Each must be allowed."""
        return replace(self, _actions=(*self._actions, first, *others))

    def is_authorized(self) -> bool:
        return self._decide()[1].allowed

    def require(self) -> None:
        """Raise ``AccessDenied`` unless it is authorized."""
        context, verdict, action, target = self._decide()
        if not verdict.allowed:
            raise refusal(
                self._accessor,
                action,
                target,
                explain_verdict(context, verdict, action, target, None),
            )

    def explain(self) -> Decision:
        """The decision on the first action and object that is refused, or else on the last."""
        return explain_verdict(*self._decide(), None)

    async def ais_authorized(self) -> bool:
        return await sync_to_async(self.is_authorized)()

    async def arequire(self) -> None:
        await sync_to_async(self.require)()

    async def aexplain(self) -> Decision:
        return await sync_to_async(self.explain)()

    def __bool__(self) -> bool:
        raise TypeError("A check is no answer yet. End it with is_authorized() or require().")

    def _decide(self) -> tuple[AccessorContext, Verdict, object, object]:
        if not self._actions:
            raise ValueError("A check needs an action. Call action() before asking.")
        context = AccessorContext(self._accessor)
        elements = [
            TargetSet(e) if isinstance(e, Set | list | tuple | QuerySet) else e
            for e in self._target
        ]
        for action in self._actions:
            verdict, target = _decide(context, action, elements, ())
            if not verdict.allowed:
                break
        return context, verdict, action, target


def check(accessor: Accessor) -> Check:
    """Begin a question that ``can`` is too plain for."""
    return Check(accessor)


def _with_model(elements: list[Any]) -> list[Any]:
    """A bare instance, or a set of one model's, stands for (its model, it)."""
    first = elements[0] if elements else None
    objects: Any = first if isinstance(first, TargetSet) else [first]
    if not objects or not all(isinstance(each, Model) for each in objects):
        return elements
    lineages = [_lineage(each) for each in objects]
    shared = [model for model in lineages[0] if all(model in each for each in lineages)]
    return [*shared[:1], *elements]


def _lineage(obj: Model) -> list[type[Model]]:
    return [concrete_model(obj.__class__), *concrete_model(obj.__class__)._meta.get_parent_list()]


def _pieces(things: TargetSet, is_mixed: bool) -> list[object]:
    """A set of several models goes on as one set for each, so that none escapes its rules."""
    if not is_mixed:
        return list(things)
    alike: dict[type[Model], list[Model]] = defaultdict(list)
    for each in things:
        if isinstance(each, Model):
            alike[_lineage(each)[-1]].append(each)
    return [
        *map(TargetSet, alike.values()),
        *(each for each in things if not isinstance(each, Model)),
    ]


def _decide(
    context: AccessorContext, action: object, elements: list[Any], granted: Sequence[Rule]
) -> tuple[Verdict, object]:
    """The verdict, and the target that it is about."""
    elements = _with_model(elements)
    at = next((n for n, each in enumerate(elements) if isinstance(each, TargetSet)), None)
    if at is not None and not elements[at]:
        return Verdict(False, Reason.EMPTY_SET), None
    call = _call(action, elements)
    if verdict := forced_verdict(context):
        return verdict, call.target[-1] if call.target else None
    if at is None:
        return _decide_one(context, action, call, granted)
    if is_reentrant(context, call):
        return Verdict(False, Reason.RULES), None
    prefetch_objects(context, elements[at], action if isinstance(action, str) else None)
    # An allow of the set ranks below every rule, so that a deny on an element always wins.
    of_set = code_rules_for_target(context, call, beyond=at)
    granted = [*granted, *(r if r.deny else replace(r, priority=-(2**63)) for r in of_set)]
    for each in _pieces(elements[at], is_mixed=at == 0):
        found = _decide(context, action, [*elements[:at], each, *elements[at + 1 :]], granted)
        if not found[0].allowed:
            break
    return found


def _call(action: object, elements: list[Any]) -> CodeRuleCall:
    """Cut a target list at its fields."""
    model: Any = elements[0] if elements and isinstance(elements[0], ModelBase) else None
    config = get_model_config(model) if model else None
    at = next((n for n, each in enumerate(elements) if isinstance(each, Fields)), len(elements))
    names = checked_fields(tuple(n for e in elements if isinstance(e, Fields) for n in e), config)
    word = (checked_action(action, config) or action) if isinstance(action, str) else action
    return CodeRuleCall(
        word, config, tuple(elements[:at]), names, tuple(elements[at + 1 :]), stored=True
    )


def _decide_one(
    context: AccessorContext, action: object, call: CodeRuleCall, granted: Sequence[Rule]
) -> tuple[Verdict, object]:
    model: Any = call.target[0] if call.target else None
    if call.target and not isinstance(model, ModelBase):
        return evaluate_by_code_rules(context, call._replace(action=action), granted), call.target[
            -1
        ]
    # Stored rules speak of the start of the list: a model, and an object of that model.
    is_object = len(call.target) > 1 and isinstance(call.target[1], concrete_model(model))
    target = call.target[1] if is_object else model
    extra = call.target[1 + is_object :]
    if any(isinstance(each, concrete_model(model)) for each in extra if model):
        raise TypeError("A target list runs from broad to narrow. Give several objects as a set.")
    verdict = evaluate(
        context, action, target, None, call.fields, around=(extra, call.extra), granted=granted
    )
    return verdict, target
