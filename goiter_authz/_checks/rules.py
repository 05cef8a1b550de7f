"""Checks of the rules in files and in code."""

from collections.abc import Iterator
from typing import Any

from django.core.checks import CheckMessage, Error, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model

from goiter_authz._checks.registered_models import check_models, registered_models
from goiter_authz._checks.settings import check_settings
from goiter_authz._core.actions import ADD
from goiter_authz._core.constants import Fields
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.rules.rule_stores import open_file_stores
from goiter_authz._languages.code.annotations import ArgumentType, accepts, argument_type_of
from goiter_authz._languages.code.declarations import CodeRule, rules_accepting


def check_stores(**kwargs: Any) -> list[CheckMessage]:
    """Read the rule files before a request needs them."""
    if check_settings() or check_models():
        return []  # those errors must be fixed first
    try:
        open_file_stores()
    except (ImproperlyConfigured, PolicyError) as error:
        hint = "Mend the files, or GOITER_AUTHZ['RULE_STORES']."
        return [Error(str(error), hint=hint, id="goiter_authz.E010")]
    return []


def check_code_rules(**kwargs: Any) -> list[CheckMessage]:
    """Warn of code rules that will make ``permitted()`` raise ``NotListable``."""
    warnings: list[CheckMessage] = []
    for model in registered_models():
        for rule in _rules_that_take_objects(model):
            actions = _describe_listable_actions(rule)
            if not actions:
                continue
            warnings.append(
                Warning(
                    f"{model._meta.label} cannot be listed for {actions}, since {rule} looks at "
                    "the object.",
                    hint="Write it as a query_rule, or limit it to actions that you never list.",
                    obj=model,
                    id="goiter_authz.W002",
                )
            )
    return warnings


def _rules_that_take_objects(model: type[Model]) -> Iterator[CodeRule]:
    """Yield the code rules that need an instance of the model, which SQL cannot give them."""
    accessor = ArgumentType(user_model())
    # The longest target that a check can have: the model, an object, and fields.
    target = (argument_type_of(model), ArgumentType(model), ArgumentType(Fields))
    for rule, _start, stop in rules_accepting(accessor, None, target):
        takes_more_than_the_model = stop > 1
        is_query_rule = rule.model is not None
        if takes_more_than_the_model and not is_query_rule:
            yield rule


def _describe_listable_actions(rule: CodeRule) -> str:
    """Name those of a rule's actions that a list can ask about. "" if there are none.

    A list asks only about actions that are strings, and never about "add".
    """
    if rule.actions is not None:
        names = [action for action in rule.actions if isinstance(action, str) and action != ADD]
        return ", ".join(repr(name) for name in names)
    if rule.action is None or accepts(rule.action, ArgumentType(str)):
        return "any action"
    return ""
