"""The mixin for inlines."""

from typing import TYPE_CHECKING, Any

from django.contrib.admin.options import InlineModelAdmin
from django.contrib.admin.utils import flatten, flatten_fieldsets
from django.forms.formsets import DELETION_FIELD_NAME

from goiter_authz import _forms, authz
from goiter_authz._editing import saving
from goiter_authz._policy.actions import ADD, CHANGE, DELETE, VIEW
from goiter_authz._policy.registry import is_guarded
from goiter_authz._wrapping import first_time, wrap
from goiter_authz.admin._editing import guarded_form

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
        if is_guarded(self.model):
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
    def get_queryset(original: Any, request: Any) -> Any:
        if not is_guarded(inline.model):
            return original(request)
        # The columns are the same for all rows, so a row shows only if all of them may.
        names = flatten(inline.fields or ()) or flatten_fieldsets(inline.fieldsets or ())
        fields = _forms.as_fields(inline.model, map(str, names)) if names else ()
        return authz.permitted(request.user, VIEW, original(request), fields=fields)

    def get_formset(original: Any, request: Any, *args: Any, **kwargs: Any) -> Any:
        base = original(request, *args, **kwargs)
        saving.watch(inline.model)

        class Guarded(base):  # type: ignore[misc, valid-type]
            form = guarded_form(request, base.form)

            def get_queryset(self) -> Any:
                found = super().get_queryset()
                if first_time(self):
                    authz.prefetch(request.user, found)
                return found

            def add_fields(self, form: Any, index: Any) -> None:
                super().add_fields(form, index)
                row, box = form.instance, form.fields.get(DELETION_FIELD_NAME)
                if box and is_guarded(type(row)) and not row._state.adding:
                    box.disabled = not authz.can(request.user, DELETE, row)

        return Guarded

    if first_time(inline):
        wrap(inline, "get_queryset", get_queryset)
        wrap(inline, "get_formset", get_formset)
