"""Guards a Django form, for the view and admin mixins."""

from collections.abc import Iterable
from typing import Any

from django import forms
from django.db.models import Model

from goiter_authz._core.actions import CHANGE
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.registry import get_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._guards.relation_choices import current_values, offered_choices
from goiter_authz._guards.writes import owners as owning


def guard_form(
    context: AccessorContext, form: Any, model: type[Model], changed: Model | None
) -> None:
    """Scope the choices, and keep the form to the fields that may be set."""
    instance, config = getattr(form, "instance", None), get_model_config(model)
    for name, field in form.fields.items():
        if isinstance(field, forms.ModelChoiceField) and field.queryset is not None:
            current = current_values(instance, name)
            field.queryset = offered_choices(context, field.queryset, model, name, current)
        if changed and config:
            verdict = evaluate(context, CHANGE, changed, None, as_fields(model, [name]))
            field.disabled |= not verdict.allowed
    if config is None or instance is None:
        return
    if changed:
        instance._authz_fields = ANY_FIELD
    elif instance._state.adding:
        claimed = context.identity.user and owning.claimed_field(config)
        if claimed and claimed.name in form.fields:
            form.fields[claimed.name].required = False
        if form.is_bound:
            instance._authz_fields = as_fields(model, _given(form, model))


def _given(form: Any, model: type[Model]) -> list[str]:
    """Not ``changed_data``, which believes initial values that the caller can supply."""
    defaults = {field.name: field.get_default() for field in model._meta.fields if field.editable}
    return [
        name
        for name, field in form.fields.items()
        if field.has_changed(defaults.get(name), form[name].data)
    ]


def as_fields(model: type[Model], names: Iterable[str]) -> FieldNames:
    """What to check for these inputs. One that is no field of the model could set any."""
    config, names = get_model_config(model), sorted(set(names))
    if config is None or not config.field_names.keys() >= set(names):
        return ()
    return names or ANY_FIELD
