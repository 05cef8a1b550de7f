"""Fields of a form that its user may not change, or is not even shown."""

from __future__ import annotations

from collections.abc import Callable, Collection

from django import forms
from django.db.models import Model

from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.type_aliases import AnyModelForm


def lock_field(form: forms.BaseForm, name: str) -> None:
    """Disable a field. An invalid stored value, which the user could not mend, is left as it is."""
    form.fields[name].disabled = True
    if not isinstance(form, forms.BaseModelForm) or form.instance._state.adding:
        return
    locked = attached(form, _LockedFields)
    if locked is None:
        locked = _LockedFields(form)
        locked.install()
    locked.names.add(name)


class _LockedFields:
    """Skips the validation of single fields. Whatever compares several of them still runs."""

    def __init__(self, form: AnyModelForm) -> None:
        self.form = form
        self.names: set[str] = set()

    def install(self) -> None:
        attach(self.form, self)
        wrap_method(self.form, "_clean_fields", self._clean_fields)
        wrap_method(self.form, "_post_clean", self._post_clean)

    def _locked_names(self) -> set[str]:
        """The view's own code may have removed or enabled a field since."""
        fields = self.form.fields
        return {name for name in self.names if name in fields and fields[name].disabled}

    def _clean_fields(self, original: Callable[[], None]) -> None:
        original()
        row: Model = self.form.instance
        locked_names = self._locked_names()
        for field in (*row._meta.fields, *row._meta.many_to_many):
            if field.name in locked_names and field.name in self.form.errors:
                del self.form.errors[field.name]
                value = getattr(row, field.name, None)
                if field.many_to_many and value is not None:
                    value = value.all()
                self.form.cleaned_data[field.name] = value

    def _post_clean(self, original: Callable[[], None]) -> None:
        """The form's own list of exclusions would also switch off unique checks and constraints."""
        row: Model = self.form.instance
        wrap_method(row, "clean_fields", self._clean_model_fields)
        try:
            original()
        finally:
            del vars(row)["clean_fields"]

    def _clean_model_fields(
        self, original: Callable[..., None], exclude: Collection[str] | None = None
    ) -> None:
        original(exclude={*(exclude or ()), *self._locked_names()})
