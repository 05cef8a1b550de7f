"""Guards the add, change and history pages of a host's admin."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from django import forms
from django.contrib.admin.utils import flatten_fieldsets
from django.core.exceptions import ValidationError
from django.db.models import Model
from django.http import HttpRequest
from django.utils.translation import gettext as _

from goiter_authz import authz
from goiter_authz._core.actions import VIEW
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.field_access import may_offer_on_new_row, may_read_on_row
from goiter_authz._guards.forms import guard_form
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.type_aliases import AnyModelAdmin, AnyModelForm
from goiter_authz._guards.writes.blocks import guard_writes
from goiter_authz._guards.writes.moves import InvalidPlacement

Fieldset: TypeAlias = tuple[object, dict[str, Any]]


@dataclass
class _RefusedSave:
    """Attached to a request whose save was rolled back, so that its form can show why."""

    error: ValidationError


class ChangeFormGuard:
    """Shows only the fields that may be seen, and saves under the write guard."""

    def __init__(self, model_admin: AnyModelAdmin) -> None:
        self.model_admin = model_admin

    def install(self) -> None:
        model_admin = self.model_admin
        wrap_method(model_admin, "get_fieldsets", self._get_fieldsets)
        wrap_method(model_admin, "get_prepopulated_fields", self._get_prepopulated_fields)
        wrap_method(model_admin, "get_form", self._get_form)
        wrap_method(model_admin, "changeform_view", self._changeform_view)
        wrap_method(model_admin, "history_view", self._history_view)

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
            return may_read_on_row(context, obj, [name])

        fieldsets: list[Fieldset] = []
        for title, options in original(request, obj):
            lines = _filter_lines(options["fields"], is_shown)
            if lines:
                fieldsets.append((title, {**options, "fields": lines}))
        return fieldsets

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

    def _changeform_view(
        self, original: Callable[..., object], request: HttpRequest, *args: Any, **kwargs: Any
    ) -> object:
        if request.method != "POST":
            return original(request, *args, **kwargs)
        models = [self.model_admin.model]
        try:
            with guard_writes(request, models):
                return original(request, *args, **kwargs)
        except InvalidPlacement as error:
            attach(request, _RefusedSave(error))
        except authz.AccessDenied:
            text = _("You may not save this here, or with this owner or these fields.")
            attach(request, _RefusedSave(ValidationError(text)))
        # Once more, so that the form comes back with its input and the error.
        with guard_writes(request, models):
            return original(request, *args, **kwargs)

    def _history_view(
        self,
        original: Callable[..., object],
        request: HttpRequest,
        object_id: str,
        *args: Any,
        **kwargs: Any,
    ) -> object:
        """The history tells which fields changed, and when, so it needs ``view`` on all of them."""
        response = original(request, object_id, *args, **kwargs)
        obj = getattr(response, "context_data", {}).get("object")
        if obj:
            authz.require(request.user, VIEW, obj)
        return response


def _filter_lines(lines: Iterable[object], is_shown: Callable[[object], bool]) -> list[object]:
    """Filter a fieldset's lines, each of which is one field or several side by side."""
    kept_lines: list[object] = []
    for line in lines:
        fields = line if isinstance(line, list | tuple) else [line]
        shown_fields = tuple(field for field in fields if is_shown(field))
        if len(shown_fields) == 1:
            kept_lines.append(shown_fields[0])
        elif shown_fields:
            kept_lines.append(shown_fields)
    return kept_lines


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

        def clean(self) -> object:
            refused_save = attached(request, _RefusedSave)
            if shows_refusal and refused_save is not None:
                self.add_error(None, refused_save.error)
            return super().clean()

    return GuardedForm


def _raw_id_label(
    field: forms.Field, original: Callable[[object], tuple[str, str]], value: object
) -> tuple[str, str]:
    """A raw id widget would name any row whose key is typed in. Name only the field's choices."""
    try:
        field.to_python(value)
    except (OverflowError, ValidationError):
        return "", ""
    return original(value)
