"""Guards a Django form, for the view and admin mixins."""

from django import forms
from django.db.models import Model

from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.field_access import fields_to_check, may_change_field
from goiter_authz._guards.relation_choices import current_keys, offered_choices
from goiter_authz._guards.writes.blocks import current_write_guard
from goiter_authz._guards.writes.owners import default_owner_field


def guard_form(
    context: AccessorContext, form: forms.BaseForm, model: type[Model], stored_row: Model | None
) -> None:
    """Narrow a form's choices, and keep it to the fields that may be set.

    ``stored_row`` is the row that the form changes, or None if it does not change one.
    """
    instance: Model | None = getattr(form, "instance", None)
    config = get_model_config(model)
    for name, field in form.fields.items():
        if isinstance(field, forms.ModelChoiceField) and field.queryset is not None:
            current = current_keys(instance, name)
            field.queryset = offered_choices(context, field.queryset, model, name, current)
        if stored_row and config and not may_change_field(context, model, stored_row, name):
            field.disabled = True

    if config and not stored_row and instance is not None and instance._state.adding:
        owner_field = default_owner_field(context, config)
        if owner_field is not None and owner_field.name in form.fields:
            form.fields[owner_field.name].required = False
    declare_form_fields(form, model, stored_row)


def declare_form_fields(form: forms.BaseForm, model: type[Model], stored_row: Model | None) -> None:
    """Tell the write guard, if one is active, which fields a guarded form sets on its instance."""
    write_guard = current_write_guard()
    instance: Model | None = getattr(form, "instance", None)
    if write_guard is None or instance is None or not is_registered(model):
        return
    if stored_row:
        # Every field that may not be changed is disabled already.
        write_guard.declare_instance_fields(instance, ANY_FIELD)
    elif instance._state.adding and form.is_bound:
        fields = fields_to_check(model, _filled_in_names(form, model))
        write_guard.declare_instance_fields(instance, fields)


def _filled_in_names(form: forms.BaseForm, model: type[Model]) -> list[str]:
    """Return the inputs that differ from the model's defaults.

    ``changed_data`` will not do, since it believes initial values that the caller can supply.
    """
    defaults = {field.name: field.get_default() for field in model._meta.fields if field.editable}
    return [
        name
        for name, field in form.fields.items()
        if field.has_changed(defaults.get(name), form[name].data)
    ]
