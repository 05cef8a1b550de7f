"""TODO."""

from django.db.models import Model

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import declared_permissions, normalize_action
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.registry import ModelConfig, get_model_config
from goiter_authz._core.rule import AskedFields
from goiter_authz._core.wording import did_you_mean


def checked_action(action: str, config: ModelConfig | None) -> str | None:
    if not isinstance(action, str):
        raise TypeError(f"An action is a word such as 'view', not {action!r}.")
    if action == ALL_ACTIONS:
        # An allow of '*' would answer yes although single actions are denied.
        raise ValueError("'*' belongs in rules. A check names one action.")
    return normalize_action(action, config)


def models_declaring(action: str) -> list[tuple[ModelConfig, str]]:
    """The registered models that declare a permission, each with its word there."""
    declared = declared_permissions().get(action, {}).items()
    return [(config, word) for model, word in declared if (config := get_model_config(model))]


def is_about_registered_model(action: str, target: object) -> bool:
    """Is this a question about a registered model?"""
    model = target if isinstance(target, type) else target.__class__
    config = get_model_config(model) if issubclass(model, Model) else None
    return bool(config and normalize_action(action, config) is not None) or bool(
        models_declaring(action)
    )


def as_field_tuple(fields: FieldNames) -> AskedFields:
    if fields is ANY_FIELD:
        return fields
    return (fields,) if isinstance(fields, str) else tuple(fields)


def checked_fields(names: AskedFields, config: ModelConfig | None) -> AskedFields:
    if config is None:
        return () if names is ANY_FIELD else names
    if names is ANY_FIELD or not names:
        return names
    for name in names:
        # An unknown name would slip past the deny on the field that was meant.
        if name not in config.field_names:
            raise ValueError(
                f"{config.model._meta.label} has no field {name!r}."
                f"{did_you_mean(name, config.field_names)}"
            )
    return tuple(config.field_names[name] for name in names)
