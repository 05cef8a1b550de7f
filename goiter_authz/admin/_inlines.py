"""The mixin for inlines, and the guard that every inline of a guarded admin gets."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeAlias

from django.contrib.admin.options import InlineModelAdmin
from django.contrib.admin.utils import flatten_fieldsets
from django.core.exceptions import ValidationError
from django.db.models import Model
from django.forms import BaseInlineFormSet
from django.forms.formsets import DELETION_FIELD_NAME
from django.http import HttpRequest

from goiter_authz import authz
from goiter_authz._core.actions import ADD, CHANGE, DELETE, VIEW
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.field_access import fields_to_check
from goiter_authz._guards.forms import declare_form_fields
from goiter_authz._guards.formsets import FormSetGuard
from goiter_authz._guards.method_wrapping import classes_before, wrap_method
from goiter_authz._guards.row_names import with_printable_rows
from goiter_authz._guards.type_aliases import AnyModelForm
from goiter_authz.admin._change_form import guarded_form_class
from goiter_authz.admin._deletion import validate_inline_deletion
from goiter_authz.admin._page_writes import PageWrites, run_guarded
from goiter_authz.admin._row_names import printable_for

AnyInline: TypeAlias = "InlineModelAdmin[Any, Any]"
FormSetClass: TypeAlias = "type[BaseInlineFormSet[Any, Any, Any]]"

if TYPE_CHECKING:
    _InlineBase = InlineModelAdmin[Any, Any]
else:
    _InlineBase = object


class AuthzInlineMixin(_InlineBase):
    """Judges each row in its own right. Rows of an unregistered model are part of their parent."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if InlineModelAdmin in classes_before(AuthzInlineMixin, cls):
            raise TypeError(f"List AuthzInlineMixin before the inline class in {cls.__name__}.")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        guard_inline(self)

    def _is_allowed(self, request: HttpRequest, action: str, parent: Model | None) -> bool:
        if is_registered(self.model):
            return authz.can_any(request.user, action, self.model)
        if parent is None or parent._state.adding:
            return True  # the parent's own page decides
        parent_action = VIEW if action == VIEW else CHANGE
        return authz.can(request.user, parent_action, parent)

    def has_view_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self._is_allowed(request, VIEW, obj)

    def has_add_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self._is_allowed(request, ADD, obj)

    def has_change_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self._is_allowed(request, CHANGE, obj)

    def has_delete_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self._is_allowed(request, DELETE, obj)


def get_inline_instances(
    original: Callable[..., Iterable[AnyInline]], *args: Any, **kwargs: Any
) -> list[AnyInline]:
    """An inline that lacks the mixin still shows and changes no more than it may."""
    inlines = list(original(*args, **kwargs))
    for inline in inlines:
        guard_inline(inline)
    return inlines


def guard_inline(inline: AnyInline) -> None:
    """Guard an inline, unless it is guarded already."""
    if attached(inline, InlineGuard) is None:
        InlineGuard(inline).install()


class InlineGuard:
    """Narrows an inline's rows, guards their forms, and has the write guard watch their model."""

    def __init__(self, inline: AnyInline) -> None:
        self.inline = inline

    def install(self) -> None:
        attach(self.inline, self)
        wrap_method(self.inline, "get_formset", self._get_formset)

    def _get_formset(
        self,
        original: Callable[..., FormSetClass],
        request: HttpRequest,
        obj: Model | None = None,
        **kwargs: Any,
    ) -> FormSetClass:
        formset_class = original(request, obj, **kwargs)
        return _guarded_formset_class(request, formset_class, self.inline, obj)


def _guarded_formset_class(
    request: HttpRequest, formset_class: FormSetClass, inline: AnyInline, parent: Model | None
) -> FormSetClass:
    class GuardedFormSet(formset_class):  # type: ignore[misc, valid-type]
        form = _guarded_row_form_class(request, formset_class.form)

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            columns = flatten_fieldsets(inline.get_fieldsets(request, parent))
            # The page also tells whose child each row is. A generic inline has no ``fk``.
            key = getattr(self, "fk", None) or getattr(self, "ct_fk_field", None)
            if key is not None:
                columns.append(key.name)
            fields = fields_to_check(inline.model, [str(column) for column in columns])
            if hasattr(inline, "child_inlines"):
                # django-polymorphic gives each kind of row its own columns and form.
                fields = ()
                wrap_method(self, "get_form_class", partial(_get_child_form_class, request))
            # First, because the formset's own __init__() may go on to build its forms.
            FormSetGuard(request, self, fields).install()
            # Django takes each row's heading from here. The forms get the real rows.
            wrap_method(self, "get_queryset", cache(partial(_get_printable_rows, request)))
            super().__init__(*args, **kwargs)

        def save(self, *args: Any, **kwargs: Any) -> object:
            save = partial(super().save, *args, **kwargs)
            if attached(request, PageWrites) is not None:
                return save()

            def declare_and_save() -> object:
                for form in self.initial_forms:
                    declare_form_fields(form, type(form.instance), form.instance)
                for form in self.extra_forms:
                    declare_form_fields(form, type(form.instance), None)
                return save()

            # The parent's admin lacks the mixin.
            return run_guarded(request, inline.model, declare_and_save)

    return GuardedFormSet


def _get_printable_rows(
    request: HttpRequest, original: Callable[[], Iterable[Model]]
) -> Iterable[Model]:
    return with_printable_rows(AccessorContext(request.user), original())


def _get_child_form_class(
    request: HttpRequest, original: Callable[[type[Model]], type[AnyModelForm]], model: type[Model]
) -> type[AnyModelForm]:
    return guarded_form_class(request, original(model))


def _guarded_row_form_class(
    request: HttpRequest, form_class: type[AnyModelForm]
) -> type[AnyModelForm]:
    class GuardedRowForm(guarded_form_class(request, form_class)):  # type: ignore[misc]
        def hand_clean_DELETE(self) -> None:
            """Django's own hook, whose error names the related rows."""
            if self.cleaned_data.get(DELETION_FIELD_NAME) and not self.instance._state.adding:
                validate_inline_deletion(request, self.instance)
            try:
                super().hand_clean_DELETE()
            except ValidationError as error:
                if error.params and "instance" in error.params:
                    printable = printable_for(request, self.instance)
                    error.params = {**error.params, "instance": printable}
                raise

    return GuardedRowForm
