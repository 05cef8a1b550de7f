"""Checks of the settings, the models and the rules."""

from collections.abc import Iterator
from typing import Any

from django.apps import apps
from django.conf import settings
from django.core.checks import CheckMessage, Error, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db import connections, router
from django.db.models import Model
from django.utils.module_loading import import_string

from goiter_authz._core.constants import Fields
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import UnsupportedKey, key_kind
from goiter_authz._core.registry import (
    BadOwner,
    BadScope,
    get_model_config,
    is_registered,
    registrations,
)
from goiter_authz._core.settings import DEFAULTS, get_setting
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import did_you_mean
from goiter_authz._engine.rules.rule_stores import open_file_stores
from goiter_authz._languages.code.annotations import ArgumentType, accepts, argument_type_of
from goiter_authz._languages.code.declarations import CodeRule, rules_accepting
from goiter_authz._tenancy.current_scope import scope_resolvers
from goiter_authz._tenancy.url_lookups import scope_arguments
from goiter_authz.backends import AuthzBackend
from goiter_authz.managers import StrictScopedManager
from goiter_authz.models._references import policy_database
from goiter_authz.operators._callers import configured_services

_BACKEND = "goiter_authz.backends.AuthzBackend"
_PATH_ERRORS = {
    BadScope: (
        "E003",
        "scope= takes foreign key paths that end at a registered model, or ViaGroup(model).",
    ),
    BadOwner: ("E004", "owner= takes relation paths that end at a user or a Group."),
    UnsupportedKey: ("E005", "Give the model an integer, UUID or text primary key."),
}


def _error(number: str, message: str, hint: str, obj: object = None) -> Error:
    return Error(message, hint, obj, f"goiter_authz.{number}")


def _is_ours(path: str) -> bool:
    try:
        return issubclass(import_string(path), AuthzBackend)
    except (ImportError, TypeError):
        return False


def check_backend(**kwargs: Any) -> list[CheckMessage]:
    ours = [_is_ours(path) for path in settings.AUTHENTICATION_BACKENDS]
    hint = f"Put {_BACKEND!r} first in AUTHENTICATION_BACKENDS."
    if not any(ours):
        return [_error("E001", "AuthzBackend is missing, so has_perm() ignores every rule.", hint)]
    if not ours[0]:
        return [_error("E002", "AuthzBackend is not first, so a deny can be bypassed.", hint)]
    return []


def _guarded() -> list[type[Model]]:
    models = [m for m in apps.get_models() if not m._meta.proxy and is_registered(m)]
    return list(dict.fromkeys([*registrations, *models]))


def check_models(**kwargs: Any) -> list[CheckMessage]:
    found: dict[str, CheckMessage] = {}
    for model in (*_guarded(), user_model()):
        for error in _faults(model):
            number, hint = _PATH_ERRORS[type(error)]
            found.setdefault(str(error), _error(number, str(error), hint, model))
    return list(found.values())


def _faults(model: type[Model]) -> Iterator[ImproperlyConfigured]:
    for name in ("scope_chain", "owners"):
        try:
            key_kind(model)
            if config := get_model_config(model):
                getattr(config, name)
        except tuple(_PATH_ERRORS) as error:
            yield error


def check_settings(**kwargs: Any) -> list[CheckMessage]:
    given = getattr(settings, "GOITER_AUTHZ", {})
    if not isinstance(given, dict):
        return [_error("E007", "GOITER_AUTHZ must be a dict.", "Remove it to use the defaults.")]
    found: list[CheckMessage] = []
    for name in given:
        if name not in DEFAULTS:
            hint = f"The settings are {', '.join(DEFAULTS)}.{did_you_mean(name, DEFAULTS)}"
            found.append(_error("E006", f"GOITER_AUTHZ has the unknown key {name!r}.", hint))
            continue
        try:
            get_setting(name)
        except ImproperlyConfigured as error:
            found.append(_error("E007", str(error), f"The default is {DEFAULTS[name]!r}."))
    return found


def check_databases(**kwargs: Any) -> list[CheckMessage]:
    ours = policy_database()
    needed = [*apps.get_app_config("goiter_authz").get_models(), *_guarded(), user_model()]
    needed += map(apps.get_model, ("contenttypes.ContentType", "auth.Group"))
    found: list[CheckMessage] = [
        _error(
            "E008",
            f"{model._meta.label} is in the database {alias!r}, but the rules are in {ours!r}.",
            "Lists join them in SQL, so route both to one database.",
            model,
        )
        for model in dict.fromkeys(needed)
        if (alias := router.db_for_write(model)) != ours
    ]
    if connections[ours].vendor not in ("postgresql", "sqlite", "mysql"):
        message = f"The database {ours!r} is {connections[ours].display_name}."
        found.append(_error("E009", message, "Use PostgreSQL, MariaDB or SQLite."))
    return found


def check_deletes(**kwargs: Any) -> list[CheckMessage]:
    return [
        Warning(
            f"{field} deletes rows in the database, which leaves their rules behind.",
            "Use on_delete=CASCADE, or run 'manage.py authz verify --fix' after deleting.",
            model,
            "goiter_authz.W001",
        )
        for model in _guarded()
        for field in model._meta.local_fields
        if field.remote_field
        and getattr(field.remote_field.on_delete, "__name__", "") == "DB_CASCADE"
    ]


def check_stores(**kwargs: Any) -> list[CheckMessage]:
    if check_settings() or check_models():
        return []  # those come first
    try:
        open_file_stores()
    except (ImproperlyConfigured, PolicyError) as error:
        return [_error("E010", str(error), "Mend the files, or GOITER_AUTHZ['RULE_STORES'].")]
    return []


def check_code_rules(**kwargs: Any) -> list[CheckMessage]:
    return [
        Warning(
            f"{model._meta.label} cannot be listed for {_actions(rule)}, since {rule} looks at "
            "the object.",
            "Write it as a query_rule, or limit it to actions that you never list.",
            model,
            "goiter_authz.W002",
        )
        for model in _guarded()
        for rule, _, stop in rules_accepting(
            ArgumentType(user_model()),
            None,
            (argument_type_of(model), ArgumentType(model), ArgumentType(Fields)),
        )
        if stop > 1 and not rule.model and _actions(rule)
    ]


def _actions(rule: CodeRule) -> str:
    """Those of its actions that a list can ask about."""
    if rule.actions is None:
        return (
            "any action" if rule.action is None or accepts(rule.action, ArgumentType(str)) else ""
        )
    return ", ".join(repr(each) for each in rule.actions if isinstance(each, str) and each != "add")


def check_managers(**kwargs: Any) -> list[CheckMessage]:
    return [
        _error(
            "E011",
            f"The default or base manager of {model._meta.label} is a StrictScopedManager, which "
            "breaks the admin, dumpdata, migrations and unique validation.",
            "Declare another manager before it.",
            model,
        )
        for model in apps.get_models()
        if any(
            isinstance(m, StrictScopedManager)
            for m in (model._default_manager, model._base_manager)
        )
    ]


def check_scope_settings(**kwargs: Any) -> list[CheckMessage]:
    try:
        if not check_settings():
            scope_arguments()
            if wrong := [each for each in scope_resolvers() if not callable(each)]:
                raise ImproperlyConfigured(f"{wrong[0]!r} in SCOPE_RESOLVERS is not callable.")
    except (ImportError, ImproperlyConfigured) as error:
        return [_error("E012", str(error), "Mend SCOPE_RESOLVERS or SCOPE_URL_KWARGS.")]
    return []


def check_operators(**kwargs: Any) -> list[CheckMessage]:
    try:
        if not check_settings():
            configured_services()
    except ImproperlyConfigured as error:
        return [_error("E013", str(error), "See the manual's page on operators.")]
    return []
