"""``@authz.rule`` and ``@authz.query_rule``, and finding the rules that accept a question."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias, TypeVar, get_args, get_type_hints

from django.contrib.auth.base_user import AbstractBaseUser
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model, Q

from goiter_authz._core.action_names import ALL_ACTIONS, clean_action
from goiter_authz._core.actions import (
    CHANGE,
    DELETE,
    EXPLICIT_ONLY_ACTIONS,
    VIEW,
    normalize_action,
)
from goiter_authz._core.constants import Accessor
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.registry import concrete_model, notify_registry_changed, registry_listeners
from goiter_authz._core.rule_origins import Origin
from goiter_authz._core.user_model import user_model
from goiter_authz._languages.code.annotations import (
    ArgumentType,
    TargetSet,
    accepts,
    require_matchable,
    require_no_action_names,
)

Effect: TypeAlias = Literal["allow", "deny"]

_Predicate = TypeVar("_Predicate", bound=Callable[..., bool])
_QueryFunction = TypeVar("_QueryFunction", bound=Callable[..., Q | None])


@dataclass(frozen=True, eq=False)
class CodeRule(Origin):
    """A function that was declared as a rule."""

    function: Callable[..., object]
    deny: bool
    actions: tuple[object, ...] | None  # the ``actions=`` argument
    # The annotations of the function's parameters. ``action`` is None if it takes none.
    accessor: object
    targets: tuple[object, ...]
    action: object
    model: type[Model] | None  # only a query rule has one

    def __str__(self) -> str:
        return f"the code rule {self.function.__module__}.{self.function.__qualname__}"

    @property
    def is_query_rule(self) -> bool:
        """Does the function return a ``Q`` for the rows of ``model``, rather than yes or no?"""
        return self.model is not None

    def likely_actions(self, config: ModelConfig | None) -> list[str]:
        """The actions that the rule is likely to be asked about on this model."""
        names = [name for name in self.actions or () if isinstance(name, str)]
        names = [name for name in names if name != ALL_ACTIONS] or [VIEW, CHANGE, DELETE]
        normalized = [normalize_action(name, config) for name in names]
        return [action for action in normalized if action]

    def covers_action(
        self, action: object, config: ModelConfig | None, has_target: bool = True
    ) -> bool:
        """Is the rule to be asked about this action, which is normalized or is any object?"""
        if self.actions is None:
            if self.action is not None:
                return True  # the function looks at the action itself
            return self.deny or not _must_be_named(action)
        return any(self._matches(listed, action, config, has_target) for listed in self.actions)

    def _matches(
        self, listed: object, action: object, config: ModelConfig | None, has_target: bool
    ) -> bool:
        if listed == ALL_ACTIONS:
            # As in a stored rule, a deny of "*" is wider than an allow of it.
            return self.deny or (has_target and not _must_be_named(action))
        if isinstance(listed, str):
            return normalize_action(listed, config) == action
        if isinstance(listed, type) and isinstance(action, listed):
            return True
        return listed == action


def _must_be_named(action: object) -> bool:
    return isinstance(action, str) and action in EXPLICIT_ONLY_ACTIONS


class Match(NamedTuple):
    """A rule, and the slice of the target list that it takes as its arguments."""

    rule: CodeRule
    start: int
    stop: int

    def reads_as_far_as(self, position: int) -> bool:
        """Does the slice take in the element at this position, or one after it?"""
        return self.stop > position


declared_code_rules: list[CodeRule] = []


@lru_cache(maxsize=4096)
def rules_accepting(
    accessor: ArgumentType, action: ArgumentType | None, target: tuple[ArgumentType, ...]
) -> tuple[Match, ...]:
    """The rules whose annotations accept such a question. No ``action`` stands for any."""
    matches = []
    for code_rule in declared_code_rules:
        if not accepts(code_rule.accessor, accessor):
            continue
        if action and code_rule.action is not None and not accepts(code_rule.action, action):
            continue
        match = _match_target(code_rule, target)
        if match:
            matches.append(match)
    return tuple(matches)


registry_listeners.append(rules_accepting.cache_clear)


def _match_target(code_rule: CodeRule, target: tuple[ArgumentType, ...]) -> Match | None:
    model = _model_before_object(target)
    if code_rule.model is not None:  # a query rule
        if model and issubclass(target[1].cls, code_rule.model):
            return Match(code_rule, 1, 2)
        return None

    starts = [0]
    if model and issubclass(target[1].cls, (model, TargetSet)):
        starts.append(1)  # a rule may leave the model out, and take the object first
    for start in starts:
        stop = start + len(code_rule.targets)
        if stop > len(target):
            continue
        pairs = zip(code_rule.targets, target[start:stop], strict=True)
        if all(accepts(annotation, argument) for annotation, argument in pairs):
            return Match(code_rule, start, stop)
    return None


def _model_before_object(target: tuple[ArgumentType, ...]) -> type[Model] | None:
    """The model that a target list starts with, if anything follows it."""
    if len(target) < 2:
        return None
    first = target[0].detail
    if isinstance(first, type) and issubclass(first, Model):
        return first
    return None


def rule(
    *, actions: Iterable[object] | None = None, effect: Effect = "allow"
) -> Callable[[_Predicate], _Predicate]:
    """Declare a function as a rule. It is asked whenever its annotations accept the question."""

    def decorator(function: _Predicate) -> _Predicate:
        _declare(function, actions, effect, model=None)
        return function

    return decorator


def query_rule(
    model: type[Model], *, actions: Iterable[object] | None = None, effect: Effect = "allow"
) -> Callable[[_QueryFunction], _QueryFunction]:
    """Declare a function from the accessor to a ``Q``, which serves the check and the list."""
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise ImproperlyConfigured(f"query_rule() takes a model first, not {model!r}.")

    def decorator(function: _QueryFunction) -> _QueryFunction:
        _declare(function, actions, effect, concrete_model(model))
        return function

    return decorator


def _declare(
    function: Callable[..., object], actions: object, effect: str, model: type[Model] | None
) -> None:
    try:
        if effect not in get_args(Effect):
            raise TypeError(f"Its effect is 'allow' or 'deny', not {effect!r}.")
        accessor, targets, action = _read_annotations(function)
        if model and targets:
            raise TypeError("A query rule takes the accessor alone, and returns a Q.")
        deny = effect == "deny"
        if deny:
            _require_every_accessor(accessor)
        listed_actions = _clean_actions(actions)
    except (NameError, PolicyError, TypeError) as error:
        name = getattr(function, "__qualname__", function)
        raise ImproperlyConfigured(f"{name} cannot be a rule. {error}") from None
    declared_code_rules.append(
        CodeRule(function, deny, listed_actions, accessor, targets, action, model)
    )
    notify_registry_changed()


def _clean_actions(given: object) -> tuple[object, ...] | None:
    if given is None:
        return None
    if isinstance(given, Iterable) and not isinstance(given, str | type):
        actions = tuple(given)
    else:
        actions = (given,)
    if not actions:
        raise TypeError("Its list of actions is empty. Leave it out to mean every action.")
    return tuple(clean_action(action) if isinstance(action, str) else action for action in actions)


def _read_annotations(function: Callable[..., object]) -> tuple[object, tuple[object, ...], object]:
    """The annotations of ``(accessor, *targets, *, action)``. The last is None if it is absent."""
    if inspect.iscoroutinefunction(function):
        raise TypeError("It is async. Write a plain function: async checks run it in a thread.")
    annotations = get_type_hints(function)
    positional = []
    action = None
    for name, parameter in inspect.signature(function).parameters.items():
        if name == "action":
            fits = parameter.kind is parameter.KEYWORD_ONLY
        else:
            fits = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        if not fits:
            raise TypeError(
                f"It takes (accessor, targets..., *, action), and {name!r} does not fit."
            )
        if name not in annotations:
            raise TypeError(f"Its parameter {name!r} needs a type annotation.")
        require_matchable(annotations[name])
        if name == "action":
            action = annotations[name]
            require_no_action_names(action)
        else:
            positional.append(annotations[name])
    if not positional:
        raise TypeError("It needs the accessor as its first parameter.")
    return positional[0], tuple(positional[1:]), action


def _require_every_accessor(annotation: object) -> None:
    """A rule is asked only about the accessors it accepts, so a deny must accept them all."""
    for accessor_class in get_args(Accessor):
        real_class = user_model() if accessor_class is AbstractBaseUser else accessor_class
        if not accepts(annotation, ArgumentType(real_class)):
            raise TypeError(
                f"It denies, but an {accessor_class.__name__} would slip past it. Annotate its "
                "first parameter as authz.Accessor."
            )
