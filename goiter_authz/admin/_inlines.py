"""The mixin for inlines."""

from typing import TYPE_CHECKING, Any

from django.contrib.admin.options import InlineModelAdmin
from django.contrib.admin.utils import flatten_fieldsets
from django.forms.formsets import DELETION_FIELD_NAME

from goiter_authz import authz
from goiter_authz._core.actions import ADD, CHANGE, DELETE, VIEW
from goiter_authz._core.registry import is_registered
from goiter_authz._guards.forms import as_fields
from goiter_authz._guards.method_wrapping import first_time, wrap_method
from goiter_authz._guards.writes import write_guard as saving
from goiter_authz.admin._change_form import guarded_form, require_cascade

if TYPE_CHECKING:
    _Base = InlineModelAdmin[Any, Any]
else:
    _Base = object


class AuthzInlineMixin(_Base):
    """Judges each row in its own right. An unregistered model's count as part of the parent."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if InlineModelAdmin in cls.__mro__[: cls.__mro__.index(AuthzInlineMixin)]:
            raise TypeError(f"List AuthzInlineMixin before the inline class in {cls.__name__}.")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        guard_inline(self)

    def _may(self, request: Any, action: str, parent: Any) -> bool:
        if is_registered(self.model):
            return authz.can_any(request.user, action, self.model)
        if parent is None or parent._state.adding:
            return True  # the parent's own page decides
        return authz.can(request.user, VIEW if action == VIEW else CHANGE, parent)

    def has_view_permission(self, request: Any, obj: Any = None) -> bool:
        return self._may(request, VIEW, obj)

    def has_add_permission(self, request: Any, obj: Any = None) -> bool:
        return self._may(request, ADD, obj)

    def has_change_permission(self, request: Any, obj: Any = None) -> bool:
        return self._may(request, CHANGE, obj)

    def has_delete_permission(self, request: Any, obj: Any = None) -> bool:
        return self._may(request, DELETE, obj)


def guard_inline(inline: Any) -> None:
    def get_formset(original: Any, request: Any, obj: Any = None, **kwargs: Any) -> Any:
        base = original(request, obj, **kwargs)
        saving.watch(inline.model)

        class Row(guarded_form(request, base.form)):  # type: ignore[misc]
            def hand_clean_DELETE(self) -> None:  # Django's own hook, which names related rows
                if self.cleaned_data.get(DELETION_FIELD_NAME) and not self.instance._state.adding:
                    require_cascade(request, self.instance)
                super().hand_clean_DELETE()

        class Guarded(base):  # type: ignore[misc, valid-type]
            form = Row

            def __init__(self, *args: Any, **kwargs: Any) -> None:
                super().__init__(*args, **kwargs)
                if is_registered(inline.model):
                    # All rows have the same columns, so one shows only if all of those may.
                    names = map(str, flatten_fieldsets(inline.get_fieldsets(request, obj)))
                    fields = as_fields(inline.model, names)
                    rows: Any = vars(self)["queryset"]
                    self.queryset = authz.permitted(request.user, VIEW, rows, fields=fields)

            def get_queryset(self) -> Any:
                found = super().get_queryset()
                if first_time(self):
                    authz.prefetch(request.user, found)
                return found

            def add_fields(self, form: Any, index: Any) -> None:
                super().add_fields(form, index)
                row, box = form.instance, form.fields.get(DELETION_FIELD_NAME)
                if box and is_registered(type(row)) and not row._state.adding:
                    box.disabled = not authz.can(request.user, DELETE, row)

        return Guarded

    if first_time(inline):
        wrap_method(inline, "get_formset", get_formset)
