"""Guards a Django form, for the view and admin mixins."""

from collections.abc import Iterable
from typing import Any

from django import forms
from django.db.models import Model

from goiter_authz._editing import owning
from goiter_authz._engine import choices
from goiter_authz._engine.inquiry import Inquiry
from goiter_authz._policy.registry import entry_for
from goiter_authz._policy.values import ANY_FIELD, FieldNames


def scope_choices(inquiry: Inquiry, form: Any, model: type[Model] | None) -> None:
    instance = getattr(form, "instance", None)
    for name, field in form.fields.items():
        if isinstance(field, forms.ModelChoiceField) and field.queryset is not None:
            current = choices.current_values(instance, name)
            field.queryset = choices.offered(inquiry, field.queryset, model, name, current)
    entry = entry_for(model) if model else None
    if entry and instance and instance._state.adding and inquiry.user:
        claimed = owning.claimed_field(entry)
        if claimed and claimed.name in form.fields:
            form.fields[claimed.name].required = False


def as_fields(model: type[Model], names: Iterable[str]) -> FieldNames:
    """What to check for these inputs. One that is no field of the model could set any."""
    entry, names = entry_for(model), sorted(set(names))
    if entry is None or not entry.field_names.keys() >= set(names):
        return ()
    return names or ANY_FIELD
