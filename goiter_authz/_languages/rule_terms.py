"""What each term of a rule must be like, whether it comes from ``grant()`` or from a file."""

from datetime import datetime
from typing import Any

from django.conf import settings
from django.utils import timezone

from goiter_authz._core.action_names import ALL_ACTIONS, clean_action
from goiter_authz._core.actions import FIELD_ACTIONS, declared_permissions, normalize_action
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.registry import (
    ModelConfig,
    all_model_configs,
    get_model_config,
    require_model_config,
)
from goiter_authz._core.wording import did_you_mean, display_name
from goiter_authz._languages.conditions.parser import ConditionErrors, parse_conditions


def check_time(name: str, value: object) -> None:
    if value is None:
        return
    if not isinstance(value, datetime):
        raise PolicyError(f"{name} must be a datetime, not {value!r}.")
    if timezone.is_aware(value) != settings.USE_TZ:
        needs = "needs a" if settings.USE_TZ else "must have no"
        raise PolicyError(
            f"{name}={value} {needs} time zone, since USE_TZ is {settings.USE_TZ}. "
            "Build it from django.utils.timezone.now()."
        )


def check_window(starts_at: datetime | None, expires_at: datetime | None) -> None:
    check_time("starts_at", starts_at)
    check_time("expires_at", expires_at)
    if starts_at and expires_at and starts_at >= expires_at:
        raise PolicyError(
            f"The rule would never hold: starts_at ({starts_at}) must come before "
            f"expires_at ({expires_at})."
        )


def check_text(name: str, value: object, max_length: int | None = None) -> str:
    if not isinstance(value, str):
        raise PolicyError(f"{name} must be text, not {value!r:.80}.")
    if "\0" in value or (not value.isascii() and any("\ud800" <= c <= "\udfff" for c in value)):
        raise PolicyError(f"{name} {value!r:.80} holds a character that databases cannot store.")
    if max_length and len(value) > max_length:
        raise PolicyError(f"{name} has {len(value)} characters; at most {max_length} fit.")
    return value


def check_priority(value: object) -> int:
    if type(value) is not int or abs(value) >= 2**31:
        raise PolicyError(f"A priority is a whole number of 32 bits, not {value!r:.80}.")
    return value


def candidates(config: ModelConfig | None, action: str) -> list[ModelConfig]:
    """The models whose rows a rule could cover, the one that it names first."""
    found = [each for each in all_model_configs() if config is None or config.model in each.lineage]
    found.sort(key=lambda each: each is not config)
    return [each for each in found if not action or normalize_action(action, each) is not None]


def stored_action(action: object, config: ModelConfig | None) -> str:
    """One spelling for an action on a target, so that equal rules are found equal."""
    action = clean_action(action)
    declared = declared_permissions().get(action, {})
    if config and (word := normalize_action(action, config)):
        return word
    models = [each for model in declared if (each := get_model_config(model))]
    if declared and not models:
        require_model_config(next(iter(declared)))
    if config and all(config.model not in each.lineage for each in models):
        raise PolicyError(
            f"{action!r} is a permission of {display_name(models[0].model)}, so it could never apply to "
            f"{display_name(config.model)}. To cover such objects in a scope, pass "
            f"on={models[0].model.__name__} and scope=."
        )
    return action


def stored_fields(names: Any, config: ModelConfig | None, action: str) -> list[str]:
    if names in ((), [], set()):
        return []
    models = candidates(config, action)
    if action and {normalize_action(action, each) for each in models}.isdisjoint(
        {ALL_ACTIONS, *FIELD_ACTIONS}
    ):
        raise PolicyError(f"Fields limit only view, add and change, not {action!r}.")
    known = {key: name for each in models for key, name in each.field_names.items()}
    names = list(names) if isinstance(names, list | tuple | set | frozenset) else [names]
    for name in names:
        if not isinstance(name, str) or name not in known:
            where = display_name(config.model) if config else "the models that it covers"
            raise PolicyError(f"{name!r:.80} is not a field of {where}.{did_you_mean(name, known)}")
    return sorted({known[name] for name in names})


def stored_conditions(conditions: object, config: ModelConfig | None, action: str) -> list[Any]:
    """A rule that covers several models must fit at least one."""
    if conditions in ((), []):
        return []
    misfits = []
    models: list[Any] = [each.model for each in candidates(config, action)]
    for model in models or [None]:
        try:
            tests = parse_conditions(conditions, model)
        except ConditionErrors as error:
            misfits.append(error)
        else:
            return [test.as_json() for test in tests]
    closest = (
        misfits[0] if config else min(misfits, key=lambda m: (len(m.problems), "?" not in str(m)))
    )
    raise PolicyError("\n".join(closest.problems))
