"""Checks the action and the field names that a caller gave, and puts them in normal form."""

from collections.abc import Iterator, Sequence, Set, ValuesView

from django.db.models import Model, QuerySet
from django.utils.functional import Promise

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import declared_permissions, normalize_action
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._core.rule import AskedFields
from goiter_authz._core.wording import did_you_mean


def require_action_name(action: object) -> None:
    """Raise TypeError unless it is a string. Anything else would slip past a deny of that name."""
    if not isinstance(action, str):
        raise TypeError(f"An action is a word such as 'view', not {action!r}.")


def require_single_action(action: object) -> None:
    """For ``authz.check()``, where an action may be any object, but not several in a container.

    The container would be taken for one unknown action, which an allow of ``*`` covers and a deny
    of its contents does not. The same goes for a lazy string.
    """
    is_named_tuple = isinstance(action, tuple) and hasattr(action, "_fields")
    if isinstance(action, str) or is_named_tuple:
        return
    if isinstance(action, Sequence | Set | ValuesView | Iterator | QuerySet | Promise):
        raise TypeError(
            f"A {type(action).__name__} is not an action. Give several as separate arguments: "
            "action('view', 'change')."
        )


def checked_action(action: str, config: ModelConfig | None) -> str | None:
    """The action as the model knows it: ``"billing.view_invoice"`` on Invoice is ``"view"``.

    Returns None for a permission that only other models declare.
    """
    require_action_name(action)
    if action == ALL_ACTIONS:
        # An allow of '*' would answer yes although single actions are denied.
        raise ValueError("'*' belongs in rules. A check names one action.")
    return normalize_action(action, config)


def models_declaring(action: str) -> list[tuple[ModelConfig, str]]:
    """The registered models that declare a permission, each with the action that it means there."""
    declaring = []
    for model, model_action in declared_permissions().get(action, {}).items():
        config = get_model_config(model)
        if config is not None:
            declaring.append((config, model_action))
    return declaring


def is_about_registered_model(action: str, target: object) -> bool:
    """Is the question about a registered model, through its target or its permission's name?"""
    model = target if isinstance(target, type) else target.__class__
    config = get_model_config(model) if issubclass(model, Model) else None
    if target is not None and config is None and not isinstance(action, str):
        return False  # another backend may name permissions on its own objects in its own way
    require_action_name(action)
    if config is not None and normalize_action(action, config) is not None:
        return True
    return bool(models_declaring(action))


def as_field_tuple(fields: FieldNames) -> AskedFields:
    """A tuple of names, or ``ANY_FIELD``. A lone string is one name."""
    if fields is ANY_FIELD:
        return fields
    if isinstance(fields, str):
        return (fields,)
    return tuple(fields)


def checked_fields(names: AskedFields, config: ModelConfig | None) -> AskedFields:
    """The fields by their own names: ``project_id`` is ``project``. An unknown one raises."""
    if config is None:
        # With no model, there is no list of fields to pick any from, or to check names against.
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
