"""Guards the add and change pages of a host's admin."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from django import forms
from django.contrib.admin.utils import flatten_fieldsets
from django.core.exceptions import ValidationError
from django.db.models import Model
from django.http import HttpRequest

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.attachment import attached
from goiter_authz._guards.field_access import may_offer_on_new_row, may_read_on_row
from goiter_authz._guards.form_choices import may_name_choice
from goiter_authz._guards.forms import guard_form
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.read_guard import NOT_PRINTED
from goiter_authz._guards.type_aliases import AnyModelAdmin, AnyModelForm
from goiter_authz.admin._page_writes import PageWrites
from goiter_authz.admin._read_only_fields import (
    Fieldset,
    filter_fieldsets,
    leave_out_hidden_relations,
    may_link_to_site,
)
from goiter_authz.admin._url_guard import shows_whole_rows_only


class ChangeFormGuard:
    """Shows only the fields that may be seen, and guards the form."""

    def __init__(self, model_admin: AnyModelAdmin) -> None:
        self.model_admin = model_admin

    def install(self) -> None:
        model_admin = self.model_admin
        wrap_method(model_admin, "get_fieldsets", self._get_fieldsets)
        wrap_method(model_admin, "get_prepopulated_fields", self._get_prepopulated_fields)
        wrap_method(model_admin, "get_form", self._get_form)
        wrap_method(model_admin, "render_change_form", _render_change_form)

    def _get_fieldsets(
        self,
        original: Callable[..., Iterable[Fieldset]],
        request: HttpRequest,
        obj: Model | None = None,
    ) -> list[Fieldset]:
        context = AccessorContext(request.user)

        def is_shown(field: object) -> bool:
            name = field if isinstance(field, str) else ""  # a callable could read any field
            if obj is None:
                return may_offer_on_new_row(context, self.model_admin.model, name)
            # The related rows are checked later, by the widget or as a read-only field.
            return may_read_on_row(context, obj, [name, NOT_PRINTED])

        return filter_fieldsets(original(request, obj), is_shown)

    def _get_prepopulated_fields(
        self,
        original: Callable[..., Mapping[str, Sequence[str]]],
        request: HttpRequest,
        obj: Model | None = None,
    ) -> dict[str, Sequence[str]]:
        shown_names = set(flatten_fieldsets(self.model_admin.get_fieldsets(request, obj)))
        return {
            name: sources
            for name, sources in original(request, obj).items()
            if name in shown_names and shown_names.issuperset(sources)
        }

    def _get_form(
        self,
        original: Callable[..., type[AnyModelForm]],
        request: HttpRequest,
        obj: Model | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> type[AnyModelForm]:
        """The form's own code may need a hidden field, so it stays, disabled and not shown."""
        hidden_names = []
        shown_names = kwargs.get("fields")
        if shown_names is not None:
            # The class's method, because the instance's leaves the hidden fields out.
            all_fieldsets = type(self.model_admin).get_fieldsets(self.model_admin, request, obj)
            all_names = flatten_fieldsets(all_fieldsets)
            hidden_names = [name for name in all_names if name not in shown_names]
            kwargs["fields"] = [*shown_names, *hidden_names]
        form_class = original(request, obj, *args, **kwargs)
        return guarded_form_class(request, form_class, hidden_names, shows_refusal=True)


def _render_change_form(
    original: Callable[..., object],
    request: HttpRequest,
    context: dict[str, Any],
    *args: Any,
    **kwargs: Any,
) -> object:
    leave_out_hidden_relations(request, context)
    response = original(request, context, *args, **kwargs)
    obj, admin_form = context.get("original"), context.get("adminform")
    if obj is not None and admin_form is not None:
        accessor_context = AccessorContext(request.user)
        if not may_link_to_site(accessor_context, admin_form.model_admin, obj):
            context.update(has_absolute_url=False, absolute_url=None)  # it is not rendered yet
    return response


def guarded_form_class(
    request: HttpRequest,
    form_class: type[AnyModelForm],
    hidden_names: Collection[object] = (),
    *,
    shows_refusal: bool = False,
) -> type[AnyModelForm]:
    """Return a subclass of an admin form that guards each of its instances.

    The fields in ``hidden_names`` are not on the page, so they are disabled. ``shows_refusal`` is
    for the page's main form, which reports a save that the write guard rolled back.
    """

    class GuardedForm(form_class):  # type: ignore[misc, valid-type]
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            for name, field in self.fields.items():
                if name in hidden_names:
                    field.disabled = True
            stored_row = None if self.instance._state.adding else self.instance
            guard_form(AccessorContext(request.user), self, self._meta.model, stored_row)
            for field in self.fields.values():
                wrap_method(field.widget, "label_and_url_for_value", partial(_raw_id_label, field))

            page = attached(request, PageWrites)
            if page is not None and stored_row is not None and shows_whole_rows_only(request):
                # An added view may have changed the instance already, as a revert does.
                page.write_guard.declare_instance_fields(stored_row, ())

        def clean(self) -> object:
            page = attached(request, PageWrites)
            if shows_refusal and page is not None:
                page.has_cleaned_form = True
                if page.form_error is not None:
                    self.add_error(None, page.form_error)
            return super().clean()

    return GuardedForm


def _raw_id_label(
    field: forms.Field, original: Callable[[object], tuple[str, str]], value: object
) -> tuple[str, str]:
    """A raw id widget would name any row whose key is typed in. Name only the field's choices."""
    try:
        row = field.to_python(value)
    except (OverflowError, ValidationError):
        return "", ""
    if isinstance(row, Model) and not may_name_choice(field, row):
        return "", ""
    return original(value)
