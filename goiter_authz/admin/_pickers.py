"""The picker: a form field with a search box, for choosing users, groups, objects and actions.

The browser submits identifiers such as ``group:3``. Suggestions come from ``_picker_search``.
"""

from __future__ import annotations

from typing import Any

from django import forms
from django.contrib.admin import AdminSite
from django.contrib.admin.widgets import AutocompleteSelect
from django.db.models import Model
from django.http import HttpRequest
from django.urls import reverse
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.wording.reader_names import ReaderNames
from goiter_authz._policy_editor.identifiers import (
    Choice,
    identifier_of,
    identifier_shown_to,
    resolve,
)
from goiter_authz._policy_editor.labels import label_of

NEW_PEOPLE_HELP = _("Search by name. For someone new, type their exact username or email address.")


class PickerWidget(forms.Select):
    """Django's own autocomplete script, pointed at our search."""

    def __init__(self) -> None:
        super().__init__(
            attrs={
                "class": "admin-autocomplete authz-picker",
                "data-theme": "admin-autocomplete",
                "data-ajax--delay": 200,
                "data-width": "32em",
                "data-placeholder": "",
            }
        )

    @property
    def media(self) -> forms.Media:
        # Only its scripts are wanted, and they depend on neither a field nor a site.
        autocomplete = AutocompleteSelect(None, None)  # type: ignore[arg-type]
        return autocomplete.media + forms.Media(css={"all": ["goiter_authz/admin.css"]})

    def use_required_attribute(self, initial: object) -> bool:
        return False  # the browser cannot point at an element that select2 has hidden


class MultiplePickerWidget(PickerWidget, forms.SelectMultiple):
    pass


class Picker(forms.Field):
    """A field whose cleaned value is the chosen thing itself or, with ``many``, a list of them.

    ``kind`` is a key of ``CATEGORIES_BY_FIELD_KIND``, and says what can be chosen. Call
    ``prepare()`` before the field is rendered or cleaned.
    """

    def __init__(self, kind: str, *, many: bool = False, **kwargs: Any) -> None:
        self.kind = kind
        self.many = many
        super().__init__(widget=MultiplePickerWidget if many else PickerWidget, **kwargs)

    def prepare(
        self, context: AccessorContext, site: AdminSite, stored_value: Choice | list[Choice] | None
    ) -> None:
        """Tell the field who is choosing, and on which admin site.

        What the row names already, ``stored_value``, stays valid even if this manager could not
        have chosen it.
        """
        self._accessor_context = context
        self._choices_by_identifier = {
            self._identifier(choice): choice for choice in _as_list(stored_value)
        }
        search_url = reverse(f"{site.name}:goiter_authz_pick", args=[self.kind])
        self.widget.attrs["data-ajax--url"] = search_url
        self.widget.attrs["data-allow-clear"] = "false" if self.required else "true"

    def to_python(self, value: Choice | list[Choice] | None) -> Choice | list[Choice] | None:
        choices: list[Choice] = []
        for item in _as_list(value):
            if not isinstance(item, str):
                choices.append(item)  # a disabled field is cleaned from its initial value
                continue
            try:
                choices.append(self._resolve(item))
            except PolicyError as error:
                raise forms.ValidationError(str(error)) from None
        if self.many:
            return choices
        return choices[0] if choices else None

    def prepare_value(self, value: Choice | list[Choice] | None) -> list[str]:
        """Return the selected identifiers, and make them the only options of the widget.

        A value can come from the query string, so what does not resolve for this manager is
        dropped before its name can be shown.
        """
        names = ReaderNames(self._accessor_context)
        identifiers = []
        options = [] if self.many else [("", "")]
        for item in _as_list(value):
            try:
                choice = self._resolve(self._identifier(item))
                identifier = self._identifier(choice)
            except PolicyError:
                continue
            identifiers.append(identifier)
            if isinstance(choice, Model):
                names.prepare([choice])
            options.append((identifier, label_of(choice, self.kind, names)))
        self.widget.choices = options
        return identifiers

    def has_changed(
        self, initial: Choice | list[Choice] | None, data: Choice | list[Choice] | None
    ) -> bool:
        if self.disabled:
            return False
        initial_identifiers = {self._identifier(choice) for choice in _as_list(initial)}
        return initial_identifiers != set(_as_list(data))

    def _identifier(self, choice: Choice) -> str:
        return identifier_shown_to(self._accessor_context, choice, self.kind)

    def _resolve(self, identifier: str) -> Choice:
        if identifier not in self._choices_by_identifier:
            choice = resolve(self._accessor_context, self.kind, identifier)
            self._choices_by_identifier[identifier] = choice
        return self._choices_by_identifier[identifier]


def prepare_pickers(form: forms.BaseForm, request: HttpRequest, site: AdminSite) -> None:
    """Prepare every picker of a form for the user who made the request."""
    context = AccessorContext(request.user)
    # On any other form the initial values come from the query string, and cannot be trusted.
    edits_stored_row = isinstance(form, forms.BaseModelForm) and bool(form.instance.pk)
    for name, field in form.fields.items():
        if not isinstance(field, Picker):
            continue
        initial = form.initial.get(name)
        field.prepare(context, site, stored_value=initial if edits_stored_row else None)
        if isinstance(initial, type):
            # A form calls an initial value that is callable, as a model class is.
            form.initial[name] = identifier_of(initial)


def _as_list(value: Choice | list[Choice] | None) -> list[Choice]:
    """One value or many as a list, without the empty ones."""
    if isinstance(value, list):
        return [item for item in value if item]
    return [value] if value else []
