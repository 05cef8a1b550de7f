"""Says why a rule can never apply, and turns that into a warning or a refusal."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

from goiter_authz._core.actions import ADD, IMPERSONATE, declared_permissions, normalize_action
from goiter_authz._core.declared_actions import configs_under, is_declared
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.policy_warnings import warn
from goiter_authz._core.rule import ON_GROUP, ON_OBJECT
from goiter_authz._core.settings import get_setting
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import quoted
from goiter_authz._languages.dead_rules.suggestions import actions_of_code_rules, suggestion_for

_MAX_PROBLEMS_SHOWN = 50


class ActionUse(NamedTuple):
    """An action as a rule, a role or an assertion names it."""

    action: str  # empty for a rule that holds a role
    config: ModelConfig | None = None  # None if it is not limited to one model
    target_kind: str | None = None  # None if it is not in a rule
    scope: RowRef | None = None
    where: str = ""  # the place in a file or a table, if the reader needs to be told


# Gives the name of the role that a use's action stands for, if there is one in its scope.
RoleFinder: TypeAlias = Callable[[ActionUse], str | None]


def find_problems(uses: Iterable[ActionUse], find_role: RoleFinder) -> list[str]:
    """One message for each use that can never apply or, with STRICT_ACTIONS, is undeclared."""
    diagnose = cache(lambda use: _diagnose(use, find_role))  # a large file repeats itself
    problems = []
    for use in uses:
        problem = diagnose(use._replace(where=""))
        if problem is None:
            continue
        problems.append(f"{use.where}: {problem}" if use.where else problem)
    return list(dict.fromkeys(problems))


def report_problems(problems: Sequence[str]) -> None:
    """Warn of each problem or, with STRICT_ACTIONS, raise one PolicyError for them all."""
    shown = list(problems[:_MAX_PROBLEMS_SHOWN])
    if len(problems) > len(shown):
        shown.append(f"... and {len(problems) - len(shown):,} more.")
    if shown and get_setting("STRICT_ACTIONS"):
        raise PolicyError("\n".join(shown))
    for problem in shown:
        warn(problem)


def is_undeclared(use: ActionUse) -> bool:
    return bool(use.action) and not is_declared(use.action, use.config)


def _diagnose(use: ActionUse, find_role: RoleFinder) -> str | None:
    if is_undeclared(use):
        problem = _problem_with_undeclared_action(use, find_role)
        if problem is not None:
            return problem
    if use.target_kind is None:
        return None
    return _problem_with_target(use) or _problem_with_scope(use)


def _problem_with_undeclared_action(use: ActionUse, find_role: RoleFinder) -> str | None:
    is_strict = get_setting("STRICT_ACTIONS")
    if not is_strict and use.action in actions_of_code_rules():
        return None

    if use.action in declared_permissions() and not is_declared(use.action, None):
        return (
            f"{use.action!r} is a permission of a model that is not registered, so no rule is "
            "ever asked about it."
        )

    role_name = find_role(use)
    if role_name is not None:
        return (
            f"{use.action!r} is not an action. Did you mean the role {quoted(role_name)}? "
            "A role's name, given as an action, stands for none of the role's actions."
        )

    unknown = f"The action {use.action!r} is not declared"
    if use.config is not None:
        unknown += f" for {use.config.model._meta.label}"
    suggestion = suggestion_for(use.action, use.config)
    if suggestion is not None:
        return f"{unknown}. {suggestion}"
    if is_strict:
        return f"{unknown}, and STRICT_ACTIONS allows only declared actions."
    return None


def _problem_with_target(use: ActionUse) -> str | None:
    covered = configs_under(use.config)
    plain_actions = {normalize_action(use.action, config) for config in covered}

    if ADD in plain_actions and use.target_kind in (ON_OBJECT, ON_GROUP):
        return (
            f"{use.action!r} never applies to one object or a group of objects, since they exist "
            "already. Did you mean a rule on the kind of object that is added, with a scope to "
            "add it in?"
        )
    if use.action == IMPERSONATE:
        if use.target_kind == ON_GROUP:
            return (
                "'impersonate' never applies to a group, since a user's groups give nobody power "
                "over the user. Did you mean a rule on all users, with a scope?"
            )
        if use.config is not None and not _covers_users(covered):
            return (
                f"'impersonate' applies only to users, not to {use.config.model._meta.label}. "
                "Did you mean a rule on all users, with a scope?"
            )
    return None


def _problem_with_scope(use: ActionUse) -> str | None:
    if use.scope is None or use.config is None:
        return None
    for config in configs_under(use.config):
        if use.scope.model is config.base_model or use.scope.model in config.enclosing_models:
            return None
    return (
        f"No {use.config.model._meta.verbose_name} can lie in the rule's scope, which is one of "
        f"the {use.scope.model._meta.verbose_name_plural}. Did you mean a wider scope?"
    )


def _covers_users(configs: Iterable[ModelConfig]) -> bool:
    return any(issubclass(config.model, user_model()) for config in configs)
