"""Guards a Django form, for the view and admin mixins."""

from django import forms
from django.db.models import ManyToManyField, ManyToManyRel, Model

from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.field_access import fields_to_check, may_change_field
from goiter_authz._guards.form_choices import guard_choices
from goiter_authz._guards.relations import related_model, relation_named
from goiter_authz._guards.type_aliases import Relation
from goiter_authz._guards.writes.blocks import current_write_guard
from goiter_authz._guards.writes.owners import default_owner_field


class _Guarded:
    """Attached to each form that has been guarded."""


def is_guarded_form(form: forms.BaseForm) -> bool:
    return attached(form, _Guarded) is not None


def guard_form(
    context: AccessorContext, form: forms.BaseForm, model: type[Model], stored_row: Model | None
) -> None:
    """Narrow a form's choices, and keep it to the fields that may be set.

    ``stored_row`` is the row that the form changes, or None if it does not change one.
    """
    attach(form, _Guarded())
    instance: Model | None = getattr(form, "instance", None)
    config = get_model_config(model)
    guard_fields(context, form, model, stored_row, list(form.fields))

    if config and stored_row is None and instance is not None and instance._state.adding:
        owner_field = default_owner_field(context, config)
        if owner_field is not None and owner_field.name in form.fields:
            form.fields[owner_field.name].required = False
    declare_form_fields(form, model, stored_row)


def guard_fields(
    context: AccessorContext,
    form: forms.BaseForm,
    model: type[Model],
    stored_row: Model | None,
    names: list[str],
) -> None:
    """Narrow the choices of these fields, and disable those that may not be changed."""
    guard_choices(context, form, model, names)
    if stored_row is None or not is_registered(model):
        return
    for name in names:
        if not may_change_field(context, model, stored_row, name):
            form.fields[name].disabled = True


def declare_form_fields(form: forms.BaseForm, model: type[Model], stored_row: Model | None) -> None:
    """Tell the write guard, if one is active, which models and fields a guarded form sets."""
    write_guard = current_write_guard()
    if write_guard is None:
        return
    write_guard.watch(model)
    for name in form.fields:
        table = table_behind(relation_named(model, name))
        if table is not None:
            write_guard.watch(table)

    instance: Model | None = getattr(form, "instance", None)
    if instance is None or not is_registered(model):
        return
    if stored_row is not None:
        # Every field that may not be changed is disabled already.
        write_guard.declare_instance_fields(instance, ANY_FIELD)
    elif instance._state.adding and form.is_bound:
        fields = fields_to_check(model, _filled_in_names(form, model))
        write_guard.declare_instance_fields(instance, fields)


def table_behind(relation: "Relation | None") -> type[Model] | None:
    """Return the other model whose rows are written when a relation is set, if there is one."""
    if isinstance(relation, ManyToManyField):
        return relation.remote_field.through
    if isinstance(relation, ManyToManyRel):
        return relation.through
    if relation is not None and not relation.concrete:
        return related_model(relation)
    return None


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
