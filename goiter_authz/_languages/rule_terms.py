"""Validates the parts of a rule: its action, fields, conditions, priority and times.

``grant()``, the admin and rule files all come here, so they accept the same rules. Every function
raises PolicyError for a bad value. ``config`` is the model that the rule names, or None if it names
none. ``action`` is empty for a rule that holds a role.
"""

import re
from collections.abc import Mapping
from datetime import datetime

from django.conf import settings
from django.db.models import Model
from django.utils import timezone

from goiter_authz._core.action_names import ALL_ACTIONS, clean_action
from goiter_authz._core.actions import FIELD_ACTIONS, declared_permissions, normalize_action
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.model_config import (
    ModelConfig,
    all_model_configs,
    get_model_config,
    require_model_config,
)
from goiter_authz._core.wording import did_you_mean, display_name
from goiter_authz._languages import limits
from goiter_authz._languages.conditions.condition import RuleCondition
from goiter_authz._languages.conditions.parser import ConditionErrors, parse_conditions
from goiter_authz._languages.conditions.slips import refuse_joined_choices
from goiter_authz._languages.written_values import brief

# JSON's escape for the NUL character, unless its backslash is itself escaped.
_NUL_IN_JSON = re.compile(r"(?<!\\)(\\\\)*\\u0000")


def check_time(name: str, value: object) -> None:
    """Accept None, or a datetime that is aware exactly when USE_TZ is on."""
    if value is None:
        return
    if not isinstance(value, datetime):
        raise PolicyError(f"{name} must be a datetime, not {brief(value)}.")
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
    """Return the value if it is text that every database can store."""
    if not isinstance(value, str):
        raise PolicyError(f"{name} must be text, not {brief(value)}.")
    if max_length and len(value) > max_length:
        raise PolicyError(f"{name} has {len(value):,} characters; at most {max_length:,} fit.")
    if "\0" in value or _has_surrogate(value):
        raise PolicyError(f"{name} {value!r:.80} holds a character that databases cannot store.")
    return value


def check_description(value: object) -> str:
    return check_text("A description", value, limits.MAX_DESCRIPTION_LENGTH)


def check_metadata(metadata: object) -> None:
    """A group's metadata must be within the limits, and fit every database."""
    limits.check_nesting("The metadata", metadata)
    text = limits.json_within("The metadata", metadata, limits.MAX_METADATA_LENGTH)
    if _NUL_IN_JSON.search(text):
        raise PolicyError("The metadata holds a character that databases cannot store.")


def _has_surrogate(text: str) -> bool:
    if text.isascii():
        return False
    return any("\ud800" <= character <= "\udfff" for character in text)


def check_priority(value: object) -> int:
    # Not isinstance(), which would accept True and False.
    if type(value) is not int or abs(value) >= 2**31:
        raise PolicyError(f"A priority is a whole number of 32 bits, not {brief(value)}.")
    return value


def covered_configs(config: ModelConfig | None, action: str) -> list[ModelConfig]:
    """The models whose rows a rule could cover. The one that the rule names comes first."""
    covered: list[ModelConfig] = []
    for candidate in all_model_configs():
        if config is not None and config.model not in candidate.lineage:
            continue
        if action and normalize_action(action, candidate) is None:
            continue  # the action is a permission of other models only
        if candidate is config:
            covered.insert(0, candidate)
        else:
            covered.append(candidate)
    return covered


def stored_action(action: object, config: ModelConfig | None) -> str:
    """The action in the one spelling that is stored, so that equal rules compare equal."""
    action = clean_action(action)
    if config is not None:
        plain_action = normalize_action(action, config)
        if plain_action:
            return plain_action

    declaring_models = list(declared_permissions().get(action, {}))
    declaring_configs = []
    for model in declaring_models:
        declaring_config = get_model_config(model)
        if declaring_config is not None:
            declaring_configs.append(declaring_config)
    if declaring_models and not declaring_configs:
        require_model_config(declaring_models[0])  # raises, and says how to register the model

    if config is None:
        return action
    # A rule on a parent model may name a permission of its multi-table child.
    if any(config.model in declaring.lineage for declaring in declaring_configs):
        return action
    other_model = declaring_configs[0].model
    raise PolicyError(
        f"{action!r} is a permission of {display_name(other_model)}, so it could never apply to "
        f"{display_name(config.model)}. To cover such objects in a scope, pass "
        f"on={other_model.__name__} and scope=."
    )


def stored_fields(names: object, config: ModelConfig | None, action: str) -> list[str]:
    """The sorted field names to store, given one name or several."""
    if names in ((), [], set()):
        return []
    limits.check_nesting("The list of fields", names)
    covered = covered_configs(config, action)
    if action and not _can_be_limited_to_fields(action, covered):
        raise PolicyError(f"Fields limit only view, add and change, not {action!r}.")

    field_by_spelling: dict[str, str] = {}
    for candidate in covered:
        field_by_spelling.update(candidate.field_names)

    given = list(names) if isinstance(names, list | tuple | set | frozenset) else [names]
    fields = set()
    for name in given:
        if not isinstance(name, str) or name not in field_by_spelling:
            model_name = display_name(config.model) if config else "the models that it covers"
            hint = did_you_mean(name, field_by_spelling)
            raise PolicyError(f"{name!r:.80} is not a field of {model_name}.{hint}")
        fields.add(field_by_spelling[name])
    return sorted(fields)


def _can_be_limited_to_fields(action: str, covered: list[ModelConfig]) -> bool:
    for config in covered:
        plain_action = normalize_action(action, config)
        if plain_action == ALL_ACTIONS or plain_action in FIELD_ACTIONS:
            return True
    return False


def stored_conditions(
    conditions: object, config: ModelConfig | None, action: str
) -> list[Mapping[str, object]]:
    """The conditions as JSON. If the rule covers several models, they must fit at least one."""
    if conditions in ((), []):
        return []
    limits.check_nesting("The list of conditions", conditions)
    models: list[type[Model] | None] = [
        covered.model for covered in covered_configs(config, action)
    ]
    if not models:
        models = [None]

    errors = []
    for model in models:
        try:
            parsed = parse_conditions(conditions, model)
        except ConditionErrors as error:
            errors.append(error)
        else:
            return _conditions_as_json(parsed)

    # Report on the model that the rule names, or else on the one that was most likely meant.
    reported = errors[0] if config else min(errors, key=_distance_from_fitting)
    raise PolicyError("\n".join(reported.problems))


def _conditions_as_json(conditions: tuple[RuleCondition, ...]) -> list[Mapping[str, object]]:
    """These checks are for new rules only. A stored rule that fails them keeps its meaning."""
    for condition in conditions:
        for comparison in condition.comparisons:
            if comparison.left.resolved:
                refuse_joined_choices(comparison.literals, comparison.left.resolved.end)
    blocks: list[Mapping[str, object]] = [condition.as_json() for condition in conditions]
    limits.json_within("The list of conditions", blocks, limits.MAX_CONDITIONS_LENGTH)
    return blocks


def _distance_from_fitting(error: ConditionErrors) -> tuple[int, bool]:
    """Fewer problems is closer. Among equals, so is an error that asks "Did you mean ...?"."""
    has_suggestion = "?" in str(error)
    return len(error.problems), not has_suggestion
