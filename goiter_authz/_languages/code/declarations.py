"""``@authz.rule`` and ``@authz.query_rule``."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar, get_args, get_type_hints

from django.contrib.auth.base_user import AbstractBaseUser
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model, Q

from goiter_authz._core.action_names import ALL_ACTIONS, clean_action
from goiter_authz._core.actions import CHANGE, DELETE, EXPLICIT_ONLY_ACTIONS, VIEW, normalize_action
from goiter_authz._core.constants import Accessor
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.registry import (
    ModelConfig,
    concrete_model,
    notify_registry_changed,
    registry_listeners,
)
from goiter_authz._core.rule_origins import Origin
from goiter_authz._core.user_model import user_model
from goiter_authz._languages.code.annotations import (
    ArgumentType,
    TargetSet,
    accepts,
    require_matchable,
    require_no_words,
)

Effect: TypeAlias = Literal["allow", "deny"]

_Check = TypeVar("_Check", bound=Callable[..., bool])
_Query = TypeVar("_Query", bound=Callable[..., Q | None])


@dataclass(frozen=True, eq=False)
class CodeRule(Origin):
    function: Callable[..., Any]
    deny: bool
    actions: tuple[object, ...] | None
    accessor: Any  # these three are annotations
    targets: tuple[Any, ...]
    action: Any  # None if it takes none
    model: type[Model] | None  # of a query rule

    def __str__(self) -> str:
        return f"the code rule {self.function.__module__}.{self.function.__qualname__}"

    def words(self, config: ModelConfig | None) -> list[str]:
        """The actions that it is likely to be asked about."""
        named = [
            each for each in self.actions or () if isinstance(each, str) and each != ALL_ACTIONS
        ]
        return [
            word
            for each in named or (VIEW, CHANGE, DELETE)
            if (word := normalize_action(each, config))
        ]

    def speaks_of(
        self, action: object, config: ModelConfig | None, has_target: bool = True
    ) -> bool:
        if self.actions is None and self.action is not None:
            return True
        for named in self.actions or (ALL_ACTIONS,):
            if named == ALL_ACTIONS:
                must_be_named = isinstance(action, str) and action in EXPLICIT_ONLY_ACTIONS
                if self.deny or not (must_be_named or (self.actions and not has_target)):
                    return True
            elif isinstance(named, str):
                if normalize_action(named, config) == action:
                    return True
            elif named == action or (isinstance(named, type) and isinstance(action, named)):
                return True
        return False


class Match(NamedTuple):
    """A rule, and the part of the target list that it takes."""

    rule: CodeRule
    start: int
    stop: int


declared_code_rules: list[CodeRule] = []


@lru_cache(maxsize=4096)
def rules_accepting(
    accessor: ArgumentType, action: ArgumentType | None, target: tuple[ArgumentType, ...]
) -> tuple[Match, ...]:
    """The rules whose annotations accept a call of this shape. None stands for any action."""
    found = []
    model: Any = target[0].detail if target and target[0].cls is type else None
    # An object stands for (its model, it) in a rule's parameters too.
    has_object = model and issubclass(model, Model) and len(target) > 1
    starts = (0, 1) if has_object and issubclass(target[1].cls, (model, TargetSet)) else (0,)
    for rule in declared_code_rules:
        if not accepts(rule.accessor, accessor):
            continue
        if action and rule.action is not None and not accepts(rule.action, action):
            continue
        if rule.model:
            if has_object and issubclass(target[1].cls, rule.model):
                found.append(Match(rule, 1, 2))
            continue
        for start in starts:
            given = target[start : start + len(rule.targets)]
            if len(given) == len(rule.targets) and all(map(accepts, rule.targets, given)):
                found.append(Match(rule, start, start + len(given)))
                break
    return tuple(found)


registry_listeners.append(rules_accepting.cache_clear)


def rule(
    *, actions: Iterable[object] | None = None, effect: Effect = "allow"
) -> Callable[[_Check], _Check]:
    """Declare a function as a rule. It is asked whenever its annotations accept the question."""
    return lambda function: _declare(function, actions, effect, None)


def query_rule(
    model: type[Model], *, actions: Iterable[object] | None = None, effect: Effect = "allow"
) -> Callable[[_Query], _Query]:
    """Declare a function from the accessor to a ``Q``, which serves the check and the list."""
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise ImproperlyConfigured(f"query_rule() takes a model first, not {model!r}.")
    return lambda function: _declare(function, actions, effect, concrete_model(model))


def _declare(function: Any, actions: Any, effect: str, model: type[Model] | None) -> Any:
    try:
        if effect not in get_args(Effect):
            raise TypeError(f"Its effect is 'allow' or 'deny', not {effect!r}.")
        accessor, targets, action = _annotations(function)
        if model and targets:
            raise TypeError("A query rule takes the accessor alone, and returns a Q.")
        if effect == "deny":
            _require_every_accessor(accessor)
        new = CodeRule(
            function, effect == "deny", _actions(actions), accessor, targets, action, model
        )
    except (NameError, PolicyError, TypeError) as error:
        name = getattr(function, "__qualname__", function)
        raise ImproperlyConfigured(f"{name} cannot be a rule. {error}") from None
    declared_code_rules.append(new)
    notify_registry_changed()
    return function


def _actions(given: Any) -> tuple[object, ...] | None:
    if given is None:
        return None
    many = isinstance(given, Iterable) and not isinstance(given, str | type)
    actions = tuple(given) if many else (given,)
    if not actions:
        raise TypeError("Its list of actions is empty. Leave it out to mean every action.")
    return tuple(clean_action(each) if isinstance(each, str) else each for each in actions)


def _annotations(function: Any) -> tuple[Any, tuple[Any, ...], Any]:
    if inspect.iscoroutinefunction(function):
        raise TypeError("It is async. Write a plain function: async checks run it in a thread.")
    hints = get_type_hints(function)
    positional, action = [], None
    for name, parameter in inspect.signature(function).parameters.items():
        is_action = parameter.kind is parameter.KEYWORD_ONLY and name == "action"
        if not is_action and (parameter.kind > parameter.POSITIONAL_OR_KEYWORD or name == "action"):
            raise TypeError(
                f"It takes (accessor, targets..., *, action), and {name!r} does not fit."
            )
        if name not in hints:
            raise TypeError(f"Its parameter {name!r} needs a type annotation.")
        require_matchable(hints[name])
        if is_action:
            action = hints[name]
            require_no_words(action)
        else:
            positional.append(hints[name])
    if not positional:
        raise TypeError("It needs the accessor as its first parameter.")
    return positional[0], tuple(positional[1:]), action


def _require_every_accessor(annotation: Any) -> None:
    for cls in get_args(Accessor):
        if not accepts(annotation, ArgumentType(user_model() if cls is AbstractBaseUser else cls)):
            raise TypeError(
                f"It denies, but an {cls.__name__} would slip past it. Annotate its first "
                "parameter as authz.Accessor."
            )
