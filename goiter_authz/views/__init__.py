"""Guards for plain Django views."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.contrib.auth.mixins import AccessMixin
from django.contrib.auth.views import redirect_to_login
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model
from django.http import Http404, HttpRequest
from django.views.generic import View, edit
from django.views.generic.detail import SingleObjectMixin
from django.views.generic.list import MultipleObjectMixin

from goiter_authz import authz
from goiter_authz._core.actions import ADD, CHANGE, DELETE, VIEW
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.refusals import announce_refusal, refusal
from goiter_authz._guards.forms import guard_form
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.writes import write_guard as saving
from goiter_authz._tenancy.current_scope import (
    request_scope_filter,
    request_scope_for,
    scope_of_request,
)
from goiter_authz._tenancy.request import accessor_of
from goiter_authz._tenancy.url_lookups import not_found_as_404, row_or_404

__all__ = ["AuthzViewMixin", "permission_required"]

_F = TypeVar("_F", bound=Callable[..., Any])
_ACTIONS = {edit.BaseCreateView: ADD, edit.BaseUpdateView: CHANGE, edit.DeletionMixin: DELETE}


class AuthzViewMixin(AccessMixin):
    """For the generic list, detail, create, update and delete views."""

    authz_action: str | None = None
    """What to check, in place of the action that the kind of view implies."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if View in cls.__mro__[: cls.__mro__.index(AuthzViewMixin)]:
            raise TypeError(f"List AuthzViewMixin before the view class in {cls.__name__}.")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        wrap_method(self, "dispatch", _Guard(self).dispatch)


class _Guard:
    def __init__(self, view: Any) -> None:
        self.view = view
        self.form: Any = None
        self.obj: Model | None = None
        self._fetching = False

    def dispatch(self, original: Any, request: Any, *args: Any, **kwargs: Any) -> Any:
        view = self.view
        if view.view_is_async:
            raise ImproperlyConfigured("AuthzViewMixin is for sync views. Use permission_required.")
        self.request, self.user = request, accessor_of(request)
        implied = next((a for cls, a in _ACTIONS.items() if isinstance(view, cls)), VIEW)
        self.action = view.authz_action or implied
        is_single = isinstance(view, SingleObjectMixin) and not isinstance(
            view, MultipleObjectMixin
        )
        self.on_object = is_single and implied != ADD
        wrap_method(view, "get_queryset", self._get_queryset)
        wrap_method(view, "get_object", self._get_object)
        wrap_method(view, "get_form", self._get_form)
        # Around the handler, so that the view's own dispatch() has had its say.
        if request.method.lower() in view.http_method_names:
            wrap_method(view, request.method.lower(), self._handle)
        return original(request, *args, **kwargs)

    def _handle(self, original: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            self._admit()
        except (Http404, authz.AccessDenied) as error:
            if isinstance(error, Http404) and self.user.is_authenticated:
                raise
            return self.view.handle_no_permission()
        if self.request.method in ("GET", "HEAD", "OPTIONS"):
            return original(*args, **kwargs)
        return self._write(lambda: original(*args, **kwargs))

    def _admit(self) -> None:
        scope_of_request(self.request, named=True)
        if not isinstance(self.view, SingleObjectMixin | MultipleObjectMixin):
            raise ImproperlyConfigured(f"{type(self.view).__name__} is no generic view of a model.")
        model = self._declared_model()
        if model and not (self.on_object and self.user.is_authenticated):
            scope = request_scope_for(self.request, model) if self.action == ADD else None
            if not authz.can_any(self.user, self.action, model, scope=scope):
                raise refusal(self.user, self.action, model)
        elif not self.user.is_authenticated:
            raise refusal(self.user, self.action, None)
        if self.on_object:
            self.obj = self.view.get_object()  # type: ignore[union-attr]

    def _declared_model(self) -> type[Model] | None:
        form = getattr(getattr(self.view, "form_class", None), "_meta", None)
        sources = (self.view, self.view.queryset, form)
        model = next(filter(None, (getattr(each, "model", None) for each in sources)), None)
        if model and not is_registered(model):
            raise ImproperlyConfigured(
                f"{model._meta.label} is not registered, so it has no guard."
            )
        return model

    @property
    def model(self) -> Any:
        return self._declared_model() or (
            type(self.obj) if self.obj else self.view.get_queryset().model
        )

    def _get_queryset(self, original: Any) -> Any:
        queryset = original()
        if self._fetching:
            return queryset
        for action in {VIEW} if self.on_object or self.action == ADD else {VIEW, self.action}:
            queryset = authz.permitted(self.user, action, queryset)
        return queryset.filter(request_scope_filter(self.request, queryset.model))

    def _get_object(self, original: Any, *args: Any, **kwargs: Any) -> Model:
        self._fetching = True
        try:
            with not_found_as_404(self.view.kwargs.values()):
                obj: Model = original(*args, **kwargs)
        finally:
            self._fetching = False
        # A template can print any field, so all must be viewable.
        if not authz.can(self.user, VIEW, obj, scope=request_scope_for(self.request, type(obj))):
            announce_refusal(self.user, VIEW, obj)
            raise Http404
        if self.on_object:
            has_form = isinstance(self.view, edit.ModelFormMixin) and self.action == CHANGE
            authz.require(self.user, self.action, obj, fields=ANY_FIELD if has_form else ())
        return obj

    def _get_form(self, original: Any, *args: Any, **kwargs: Any) -> Any:
        form = self.form = original(*args, **kwargs)
        guard_form(
            AccessorContext(self.user),
            form,
            self.model,
            self.obj if self.action == CHANGE else None,
        )
        return form

    def _write(self, run: Callable[[], Any]) -> Any:
        in_part = self.obj and self.action == CHANGE and not authz.can(self.user, CHANGE, self.obj)
        try:
            with saving.on_behalf_of(self.request, {self.model: ()}) as writes:
                if self.obj and self.action != VIEW:
                    writes.cleared(self.obj)
                response = run()
                if in_part and self.form is None:
                    raise refusal(self.user, CHANGE, self.obj)  # no form kept it to its fields
                return response
        except saving.Misplaced as error:
            if self.form is None:
                raise refusal(self.user, self.action, self.obj) from None
            self.view.object = self.obj
            self.form.add_error(None, error)
            return self.view.form_invalid(self.form)


def permission_required(
    action: str,
    target: type[Model] | Callable[..., Any] | None = None,
    *,
    url_kwarg: str = "pk",
    lookup_field: str = "pk",
    fields: FieldNames = (),
    login_url: str | None = None,
) -> Callable[[_F], _F]:
    """Guard a sync or async function view.

    ``target`` is a model whose row the URL names, a function of the view's arguments, or None.
    """

    def admit(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        user = accessor_of(request)
        try:
            scope_of_request(request, named=True)
            _require(request, action, find(request, *args, **kwargs), fields)
        except (Http404, authz.AccessDenied):
            if user.is_authenticated:
                raise
            return redirect_to_login(request.get_full_path(), login_url)
        return None

    def find(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        if target is None:
            return None
        if not isinstance(target, type):
            with not_found_as_404(kwargs.values()):
                if (found := target(request, *args, **kwargs)) is None:
                    raise Http404  # it must not pass for a check with no target
            return found
        if url_kwarg not in kwargs:
            raise ImproperlyConfigured(f"The URL has no argument {url_kwarg!r}. Set url_kwarg=.")
        model: Any = target
        return row_or_404(model._default_manager.all(), lookup_field, kwargs[url_kwarg])

    def decorate(view: _F) -> _F:
        async def awaited(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
            refusal = await sync_to_async(admit)(request, *args, **kwargs)
            return refusal or await view(request, *args, **kwargs)

        def called(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
            return admit(request, *args, **kwargs) or view(request, *args, **kwargs)

        guarded: Any = wraps(view)(awaited if iscoroutinefunction(view) else called)
        guarded.login_url = login_url  # as Django's own decorators mark theirs
        return cast(_F, guarded)

    return decorate


def _require(request: HttpRequest, action: str, target: Any, fields: FieldNames) -> None:
    user = accessor_of(request)
    if isinstance(target, Model):
        scope = request_scope_for(request, type(target))
        allowed = authz.can(user, action, target, scope=scope, fields=fields)
        if allowed:
            return
        if not authz.can(user, VIEW, target, scope=scope, fields=ANY_FIELD):
            announce_refusal(user, action, target)
            raise Http404
    authz.require(user, action, target, fields=fields)
