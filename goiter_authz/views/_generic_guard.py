"""The guard behind ``AuthzViewMixin``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model
from django.forms import BaseForm
from django.http import Http404, HttpRequest
from django.http.response import HttpResponseBase
from django.views.generic import edit
from django.views.generic.detail import SingleObjectMixin
from django.views.generic.list import MultipleObjectMixin

from goiter_authz import authz
from goiter_authz._core.actions import ADD, CHANGE, DELETE, VIEW
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.refusals import refusal
from goiter_authz._guards.forms import declare_form_fields, guard_form
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.object_access import (
    may_act_on_some_row,
    narrow_queryset,
    require_object_access,
)
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz._guards.writes.blocks import guard_writes
from goiter_authz._guards.writes.moves import InvalidPlacement
from goiter_authz._tenancy.current_scope import scope_of_request
from goiter_authz._tenancy.request import accessor_of
from goiter_authz._tenancy.url_lookups import not_found_as_404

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
        self._is_fetching_object = False

    def install(self) -> None:
        wrap_method(self.view, "get_queryset", self._get_queryset)
        wrap_method(self.view, "get_object", self._get_object)
        wrap_method(self.view, "get_form", self._get_form)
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
        if self.request.method in _SAFE_METHODS:
            return handler(*args, **kwargs)
        try:
            return self._handle_write(handler, *args, **kwargs)
        except InvalidPlacement as error:
            if self.form is None:
                raise refusal(self.accessor, self.action, self.obj) from None
            self.view.object = self.obj  # a new row has been rolled back
            self.form.add_error(None, error)
            return self.view.form_invalid(self.form)

    def _check_request(self) -> None:
        scope_of_request(self.request, named=True)  # raises Http404 unless it may be entered
        if not isinstance(self.view, SingleObjectMixin | MultipleObjectMixin):
            raise ImproperlyConfigured(f"{type(self.view).__name__} is no generic view of a model.")
        self._check_model()
        if self.is_about_one_object:
            self.obj = self.view.get_object()  # type: ignore[union-attr]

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
        needs_form = changed_row and not authz.can(self.accessor, CHANGE, changed_row)
        model = self._model()
        with guard_writes(self.request, [model]) as write_guard:
            if self.obj and self.action != VIEW:
                write_guard.mark_authorized(self.obj)
            if self.form is not None:  # built before the handler, as dispatch() might
                declare_form_fields(self.form, model, changed_row)
            response = handler(*args, **kwargs)
            if needs_form and self.form is None:
                # Only some fields may be changed, and no form kept the view to those.
                raise refusal(self.accessor, CHANGE, self.obj)
            return response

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
        if self.obj:
            return type(self.obj)
        queryset_model: type[Model] = self.view.get_queryset().model
        return queryset_model

    def _get_queryset(self, original: Callable[[], AnyQuerySet]) -> AnyQuerySet:
        queryset = original()
        if self._is_fetching_object:
            return queryset  # the one row is checked instead
        fields_by_action: dict[str, FieldNames] = {VIEW: ()}
        if not self.is_about_one_object and self.action != ADD:
            fields_by_action[self.action] = ()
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

    def _get_form(self, original: Callable[..., BaseForm], *args: Any, **kwargs: Any) -> BaseForm:
        form = original(*args, **kwargs)
        self.form = form
        guard_form(AccessorContext(self.accessor), form, self._model(), self._changed_row())
        return form
