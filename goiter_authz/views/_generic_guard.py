"""The guard behind ``AuthzViewMixin``."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model
from django.forms import BaseForm, BaseFormSet, BaseModelForm, BaseModelFormSet
from django.http import Http404, HttpRequest
from django.http.response import HttpResponseBase
from django.views.generic import edit
from django.views.generic.detail import BaseDetailView, SingleObjectMixin
from django.views.generic.list import MultipleObjectMixin

from goiter_authz import authz
from goiter_authz._core.actions import ADD, CHANGE, DELETE, VIEW
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.registry import is_registered, registrations
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.refusals import refusal
from goiter_authz._guards.attachment import attach
from goiter_authz._guards.field_access import fields_to_check, may_change_field
from goiter_authz._guards.form_choices import guard_choices, printable_data
from goiter_authz._guards.forms import declare_form_fields, guard_form, is_guarded_form
from goiter_authz._guards.formsets import FormSetGuard, guard_formset_choices, posted_inline_models
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.object_access import (
    is_guarded_row,
    may_act_on_some_row,
    narrow_queryset,
    narrow_rows,
    require_object_access,
)
from goiter_authz._guards.relations import field_behind_attribute
from goiter_authz._guards.standard_actions import own_actions, plain_actions
from goiter_authz._guards.type_aliases import AnyModelFormSet, AnyQuerySet
from goiter_authz._guards.writes.blocks import guard_writes
from goiter_authz._guards.writes.moves import InvalidPlacement
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz._tenancy.current_scope import scope_of_request
from goiter_authz._tenancy.request import accessor_of
from goiter_authz._tenancy.url_lookups import not_found_as_404
from goiter_authz.views._filterset import guard_filterset, guard_own_filterset
from goiter_authz.views._shared_context import forms_in, own_copy
from goiter_authz.views._success_url import get_success_url

# AuthzViewMixin together with any of Django's generic views. No one class describes those.
GenericView: TypeAlias = Any
Handler: TypeAlias = Callable[..., HttpResponseBase]

_SAFE_METHODS = ("GET", "HEAD", "OPTIONS")


def guarded_dispatch(
    view: GenericView, dispatch: Handler, /, request: HttpRequest, *args: Any, **kwargs: Any
) -> HttpResponseBase:
    """Guard the view for this request, then run its own ``dispatch()``."""
    if view.view_is_async:
        raise ImproperlyConfigured("AuthzViewMixin is for sync views. Use permission_required.")
    GenericViewGuard(view, request).install()
    return dispatch(request, *args, **kwargs)


def _implied_action(view: object) -> str:
    if isinstance(view, edit.BaseCreateView):
        return ADD
    if isinstance(view, edit.BaseUpdateView):
        return CHANGE
    if isinstance(view, edit.DeletionMixin):
        return DELETE
    return VIEW


def _is_about_one_object(view: object) -> bool:
    if isinstance(view, BaseDetailView | edit.BaseUpdateView):
        return _implied_action(view) != ADD  # even with MultipleObjectMixin, for a list on its page
    if not isinstance(view, SingleObjectMixin) or isinstance(view, MultipleObjectMixin):
        return False
    return _implied_action(view) != ADD


class GenericViewGuard:
    """Guards one request to a generic view: its rows, its object, its form and its saves."""

    def __init__(self, view: GenericView, request: HttpRequest) -> None:
        self.view = view
        self.request = request
        self.accessor = accessor_of(request)
        self.action: str = view.authz_action or _implied_action(view)
        self.is_about_one_object = _is_about_one_object(view)
        self.obj: Model | None = None
        self.form: BaseForm | None = None  # the last one that the view built
        self.formset_models: set[type[Model]] = set()
        self._is_fetching_object = False
        self._is_building_queryset = False

    def install(self) -> None:
        attach(self.view, self)
        wrap_method(self.view, "get_queryset", self._get_queryset)
        wrap_method(self.view, "get_object", self._get_object)
        wrap_method(self.view, "get_form_kwargs", self._get_form_kwargs)
        wrap_method(self.view, "get_form", self._get_form)
        wrap_method(self.view, "get_filterset", self._get_filterset)
        wrap_method(self.view, "get_context_data", self._get_context_data)
        wrap_method(self.view, "get_success_message", self._get_success_message)
        wrap_method(self.view, "get_success_url", partial(get_success_url, self.view))
        # The check goes around the handler, so that the view's own dispatch() runs first.
        method = str(self.request.method).lower()
        if method in self.view.http_method_names:
            wrap_method(self.view, method, self._handle)

    def _handle(self, handler: Handler, /, *args: Any, **kwargs: Any) -> object:
        try:
            self._check_request()
        except (Http404, authz.AccessDenied) as error:
            if isinstance(error, Http404) and self.accessor.is_authenticated:
                raise
            return self.view.handle_no_permission()
        if not self._checks_writes():
            return handler(*args, **kwargs)
        try:
            return self._handle_write(handler, *args, **kwargs)
        except InvalidPlacement as error:
            if not isinstance(self.form, BaseForm):
                raise refusal(self.accessor, self.action, self.obj) from None
            self.view.object = self.obj  # a new row has been rolled back
            self.form.add_error(None, error)
            return self.view.form_invalid(self.form)

    def _checks_writes(self) -> bool:
        """Views that delete or approve are often made to do so by a plain link."""
        return self.request.method not in _SAFE_METHODS or self.action not in (VIEW, ADD, CHANGE)

    def _check_request(self) -> None:
        scope_of_request(self.request, named=True)  # raises Http404 unless it may be entered
        if not isinstance(self.view, SingleObjectMixin | MultipleObjectMixin):
            raise ImproperlyConfigured(f"{type(self.view).__name__} is no generic view of a model.")
        self._check_model()
        if self.is_about_one_object:
            self.obj = self._fetch_object()

    def _fetch_object(self) -> Model:
        """An override of ``get_object()`` may create the row that it does not find."""
        get_object: Callable[[], Model] = self.view.get_object
        if not self._checks_writes():
            return get_object()
        model = self._declared_model()
        try:
            with guard_writes(self.request, [model] if model else list(registrations)):
                return get_object()
        except InvalidPlacement:
            raise refusal(self.accessor, ADD, model) from None

    def _check_model(self) -> None:
        """Refuse an accessor who could get no row at all."""
        model = self._declared_model()
        if self.is_about_one_object and self.accessor.is_authenticated:
            return  # the object decides between 404 and 403
        if model is not None:
            if not may_act_on_some_row(self.request, self.action, model):
                raise refusal(self.accessor, self.action, model)
        elif not self.accessor.is_authenticated:
            raise refusal(self.accessor, self.action, None)

    def _handle_write(self, handler: Handler, /, *args: Any, **kwargs: Any) -> HttpResponseBase:
        changed_row = self._changed_row()
        needs_form = changed_row is not None and not authz.can(self.accessor, CHANGE, changed_row)
        model = self._model()
        models = [model, *self.formset_models, *posted_inline_models(self.request, model)]
        with guard_writes(self.request, models) as write_guard:
            self._accept_checked_action(write_guard, model)
            if isinstance(self.form, BaseForm):  # built before the handler, as dispatch() might
                declare_form_fields(self.form, *self._subject_of(self.form))
            response = handler(*args, **kwargs)
            if needs_form and not self._has_form_for_object():
                # Only some fields may be changed, and no form kept the view to those.
                raise refusal(self.accessor, CHANGE, self.obj)
            return response

    def _accept_checked_action(self, write_guard: WriteGuard, model: type[Model]) -> None:
        """Tell the write guard what the view's own action allows."""
        if plain_actions(model, [self.action]) == {VIEW}:
            return
        own = own_actions(model, [self.action])
        if self.obj is not None:
            may_delete = bool(own) or isinstance(self.view, edit.DeletionMixin)
            write_guard.mark_authorized(self.obj, may_delete=may_delete)
        elif _implied_action(self.view) != ADD:
            write_guard.accept_actions(model, own)

    def _has_form_for_object(self) -> bool:
        if not isinstance(self.form, BaseForm):
            return False
        _model, stored_row = self._subject_of(self.form)
        return stored_row == self.obj

    def _changed_row(self) -> Model | None:
        return self.obj if self.action == CHANGE else None

    def _declared_model(self) -> type[Model] | None:
        """Return the model that the view's attributes name, without running any of its code."""
        form_options = getattr(getattr(self.view, "form_class", None), "_meta", None)
        for source in (self.view, self.view.queryset, form_options):
            model: type[Model] | None = getattr(source, "model", None)
            if model is None:
                continue
            if not is_registered(model):
                raise ImproperlyConfigured(
                    f"{model._meta.label} is not registered, so it has no guard."
                )
            return model
        return None

    def _model(self) -> type[Model]:
        declared_model = self._declared_model()
        if declared_model is not None:
            return declared_model
        if self.obj is not None:
            return type(self.obj)
        queryset_model: type[Model] | None = getattr(self.view.get_queryset(), "model", None)
        if queryset_model is None:
            name = type(self.view).__name__
            raise ImproperlyConfigured(f"Set {name}.model, since its rows are not a queryset.")
        return queryset_model

    def _get_queryset(self, original: Callable[[], AnyQuerySet | list[Model]]) -> Iterable[Model]:
        was_building, self._is_building_queryset = self._is_building_queryset, True
        try:
            queryset = original()
        finally:
            self._is_building_queryset = was_building
        if self._is_fetching_object:
            return queryset  # the one row is checked instead
        return self._narrow(queryset)

    def narrow_once(self, queryset: AnyQuerySet | list[Model]) -> Iterable[Model]:
        """Narrow the base class's rows, unless what the view makes of them will be checked."""
        if self._is_building_queryset or self._is_fetching_object:
            return queryset
        return self._narrow(queryset)

    def _narrow(self, queryset: AnyQuerySet | list[Model]) -> Iterable[Model]:
        fields_by_action: dict[str, FieldNames] = {VIEW: ()}
        if not self.is_about_one_object and self.action != ADD:
            fields_by_action[self.action] = ()
        if isinstance(queryset, list | tuple):  # a ListView may be given any rows
            return narrow_rows(self.request, queryset, fields_by_action)
        return narrow_queryset(self.request, queryset, fields_by_action)

    def _get_object(self, original: Callable[..., Model], *args: Any, **kwargs: Any) -> Model:
        self._is_fetching_object = True
        try:
            with not_found_as_404(self.view.kwargs.values()):
                obj = original(*args, **kwargs)
        finally:
            self._is_fetching_object = False

        action = self.action if self.is_about_one_object else None
        action_fields: FieldNames = ()
        if action == CHANGE and isinstance(self.view, edit.ModelFormMixin):
            action_fields = ANY_FIELD  # the form disables the others
        require_object_access(self.request, obj, action, action_fields=action_fields)
        return obj

    def _get_form_kwargs(self, original: Callable[..., dict[str, Any]]) -> dict[str, Any]:
        """A disabled field saves its initial value, which a view may take from the query string."""
        form_kwargs = original()
        row, initial = form_kwargs.get("instance"), form_kwargs.get("initial")
        if not isinstance(row, Model) or not isinstance(initial, dict):
            return form_kwargs
        if not is_guarded_row(row) or row._state.adding:
            return form_kwargs
        if row == self.obj and self._changed_row() is None:
            return form_kwargs  # the view's own action covers every field
        context = AccessorContext(self.accessor)
        allowed = {
            name: value
            for name, value in initial.items()
            if field_behind_attribute(type(row), name) is None
            or may_change_field(context, type(row), row, name)
        }
        return {**form_kwargs, "initial": allowed}

    def _get_filterset(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> object:
        """django-filter's view."""
        filterset = original(*args, **kwargs)
        guard_filterset(self.request, filterset, self._narrow)
        return filterset

    def _get_form(self, original: Callable[..., BaseForm], *args: Any, **kwargs: Any) -> BaseForm:
        form = original(*args, **kwargs)
        self.form = form
        if isinstance(form, BaseModelFormSet):
            self._guard_formset(form)
        elif isinstance(form, BaseFormSet):
            guard_formset_choices(AccessorContext(self.accessor), form, self._model())
        elif isinstance(form, BaseForm):
            self._guard_form(form)
        return form

    def _get_context_data(
        self, original: Callable[..., dict[str, object]], *args: Any, **kwargs: Any
    ) -> dict[str, object]:
        page_context = original(*args, **kwargs)
        shared = self.view.extra_context or {}
        for name, value in page_context.items():
            if value is shared.get(name):
                page_context[name] = own_copy(value)
        for form in forms_in(page_context):
            if isinstance(form, BaseModelFormSet):
                self._guard_formset(form)
            elif isinstance(form, BaseFormSet):
                guard_formset_choices(AccessorContext(self.accessor), form, self._model())
            elif isinstance(form, BaseModelForm):
                self._guard_form(form)
            elif isinstance(form, BaseForm):
                guard_choices(AccessorContext(self.accessor), form, self._model())
            else:
                guard_own_filterset(self.request, form)
        return page_context

    def _guard_form(self, form: BaseForm) -> None:
        if is_guarded_form(form):
            return
        model, stored_row = self._subject_of(form)
        if stored_row != self.obj and is_guarded_row(stored_row):
            authz.require(
                self.accessor, VIEW, stored_row, fields=fields_to_check(model, form.fields)
            )
        guard_form(AccessorContext(self.accessor), form, model, stored_row)

    def _guard_formset(self, formset: AnyModelFormSet) -> None:
        guard = FormSetGuard(self.request, formset, shown_fields=())
        guard.install()
        self.formset_models.add(guard.model)

    def _subject_of(self, form: BaseForm) -> tuple[type[Model], Model | None]:
        """Return the model that a form writes, and the stored row that it needs ``change`` on."""
        if not isinstance(form, BaseModelForm):
            return self._model(), self._changed_row()
        instance: Model = form.instance
        if instance._state.adding:
            return type(instance), None
        if instance == self.obj:
            return type(instance), self._changed_row()
        return type(instance), instance

    def _get_success_message(
        self, original: Callable[..., str], cleaned_data: dict[str, object]
    ) -> str:
        if isinstance(self.form, BaseForm):
            cleaned_data = printable_data(self.form, cleaned_data)
        return original(cleaned_data)
