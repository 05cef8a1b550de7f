"""Stands between one request and its view's methods, so that overriding them drops no guard.

DRF makes a view instance for each request, and looks its handler up after the permissions ran.
"""

from functools import partial
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model, QuerySet
from django.http import Http404
from rest_framework.exceptions import NotFound
from rest_framework.pagination import CursorPagination
from rest_framework.permissions import SAFE_METHODS

from goiter_authz import authz
from goiter_authz._core.actions import ADD, CHANGE, VIEW
from goiter_authz._core.constants import ANY_FIELD, FieldNames
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.lists.list_objects import is_allowed_on_any, permitted_filter
from goiter_authz._engine.refusals import announce_refusal
from goiter_authz._guards.field_access import may_read_on_list
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._tenancy.current_scope import request_scope_for
from goiter_authz._tenancy.request import accessor_of
from goiter_authz._tenancy.url_lookups import not_found_as_404
from goiter_authz.rest_framework import _query_parameters as parameters
from goiter_authz.rest_framework import _serializer_input as accepting
from goiter_authz.rest_framework import _serializer_output as showing
from goiter_authz.rest_framework._filters import narrowed
from goiter_authz.rest_framework._request_action import (
    Asked,
    action_fields,
    asked,
    model_of,
    view_fields,
)
from goiter_authz.rest_framework._serializers import guard_whole


class ViewGuard:
    def __init__(self, view: Any) -> None:
        self.view, self.request = view, view.request
        self.hidden = False  # the object last checked may not even be viewed
        self.judged: Model | None = None
        self.checked: list[Model] = []
        self.waived: list[Model] = []  # a class joined to ours by | let them through
        self.used: set[object] = set()  # the serializer guards that ran
        self._guarded = False  # some guard saw what the handler did
        self._fetching = False
        self._fetched: Model | None = None
        self._tried: Model | None = None  # the object of a method that DRF only tries out
        self._narrowed: QuerySet[Any] | None = None
        self._filtered: Any = None
        wrap_method(view, "permission_denied", self._refuse)
        wrap_method(view, "check_object_permissions", self._check_object)
        wrap_method(view, "get_object", self._get_object)
        wrap_method(view, "get_queryset", self._get_queryset)
        wrap_method(view, "filter_queryset", self._filter_queryset)
        wrap_method(view, "paginate_queryset", self._paginate)
        wrap_method(view, "get_serializer", self._get_serializer)
        if backends := getattr(view, "filter_backends", None):
            view.filter_backends = [parameters.with_scoped_choices(each) for each in backends]
        if question := asked(view, self.request.method):
            wrap_method(view, self.request.method.lower(), partial(self._handle, question))

    @classmethod
    def over(cls, view: Any) -> "ViewGuard":
        if not hasattr(view, "_authz_watch"):
            view._authz_watch = cls(view)
        return view._authz_watch  # type: ignore[no-any-return]

    def _accessor_context(self) -> AccessorContext:
        return AccessorContext(accessor_of(self.request))

    def allows(self, request: Any, obj: Model) -> bool:
        view, accessor_context, question = (
            self.view,
            self._accessor_context(),
            asked(self.view, request.method),
        )
        scope = request_scope_for(request, obj.__class__)
        self.hidden = not evaluate(accessor_context, VIEW, obj, scope, view_fields(view)).allowed
        if self.hidden or question is None:
            return not self.hidden
        return evaluate(
            accessor_context, question.action, obj, None, action_fields(view, question)
        ).allowed

    def _refuse(self, original: Any, request: Any, *args: Any, **kwargs: Any) -> None:
        hidden, self.hidden = self.hidden, False
        if request is self.request:
            question = asked(self.view, request.method)
            target = self.judged or model_of(self.view)
            announce_refusal(accessor_of(request), question and question.action, target)
        if hidden:
            raise NotFound  # not Http404, which would end a page that only tries a method out
        original(request, *args, **kwargs)

    def _check_object(self, original: Any, request: Any, obj: Model) -> None:
        self.judged = obj
        original(request, obj)
        self.hidden = False
        if request is self.request:
            self.checked.append(obj)
            self.waived += [] if self.allows(request, obj) else [obj]
            self.hidden = False

    def _get_object(self, original: Any, *args: Any, **kwargs: Any) -> Model:
        obj, self._fetched = self._fetched, None
        is_real = self.view.request is self.request
        if obj is not None and is_real and not (args or kwargs):
            return obj
        self._fetching = True
        try:
            with not_found_as_404(self.view.kwargs.values()):
                found: Model = original(*args, **kwargs)
        except Http404:
            raise NotFound from None
        finally:
            self._fetching = False
        if not is_real or all(found is not each for each in self.checked):
            self.view.check_object_permissions(self.view.request, found)
        self._tried = found
        return found

    def _get_queryset(self, original: Any) -> Any:
        if self._fetching:
            return original()  # one row is checked, which is quicker and needs no list
        self._guarded = True
        self._narrowed = narrowed(self.request, original(), self.view)
        return self._narrowed

    def _filter_queryset(self, original: Any, queryset: Any) -> Any:
        if not self._fetching and queryset is not self._narrowed:
            self._guarded, queryset = True, narrowed(self.request, queryset, self.view)
        self.view._authz_filtering = True
        try:
            if not self.request.query_params:
                self._filtered = original(queryset)
                return self._filtered
            result, seen = parameters.recorded(original, queryset)
            if seen and parameters.reveal(
                self.view, original, queryset, seen, self._shown(queryset)
            ):
                self.view.permission_denied(self.request)
            self._filtered = result
            return result
        finally:
            self.view._authz_filtering = False

    def _paginate(self, original: Any, rows: Any) -> Any:
        """The count, and a cursor's position, tell of the rows too."""
        if not isinstance(rows, QuerySet) or not is_registered(rows.model):
            return original(rows)
        if rows is not self._filtered and rows is not self._narrowed:
            rows = authz.permitted(
                self._accessor_context().accessor, VIEW, rows, fields=view_fields(self.view)
            )
        page, paginator = original(rows), self.view.paginator
        for term in (
            paginator.ordering[:1] if page and isinstance(paginator, CursorPagination) else ()
        ):
            if not may_read_on_list(self._accessor_context(), rows, term.lstrip("-").split("__")):
                self.view.permission_denied(self.request)
        return page

    def _shown(self, queryset: QuerySet[Any]) -> QuerySet[Any]:
        if not self._fetching:
            return queryset
        seen = permitted_filter(
            self._accessor_context(), VIEW, queryset.model, ANY_FIELD, optimistic=True
        )
        return queryset.filter(seen)

    def _get_serializer(self, original: Any, *args: Any, **kwargs: Any) -> Any:
        serializer = original(*args, **kwargs)
        serializer.context.setdefault("request", self.view.request)
        serializer.context.setdefault("view", self.view)
        guard_whole(serializer)
        if self.view.request is not self.request:
            is_new = self.view.request.method == "POST"
            accepting.offer_fields(serializer, None if is_new else self._tried)
        elif getattr(serializer, "many", False) and serializer.instance is not None:
            self._guarded = True
        return serializer

    def _handle(self, question: Asked, original: Any, *args: Any, **kwargs: Any) -> Any:
        if question.on_object and hasattr(self.view, "get_object"):
            self._fetched = self.view.get_object()  # the handler may never ask for it
        if self.request.method in SAFE_METHODS:
            return self._vouched(question, original(*args, **kwargs))
        # A custom action changes what it likes; only its guarded serializers are held to the rules.
        is_free = question.custom and question.action not in (ADD, CHANGE)
        models: dict[type[Model], FieldNames] = {} if is_free else {model_of(self.view): ()}
        cleared = [] if is_free else self.checked
        in_part = question.action == CHANGE and not self._is_whole(CHANGE)
        with accepting.writing(self.request, models, cleared) as writes:
            response = original(*args, **kwargs)
            self._guarded |= writes.saw_any
            if in_part and response.status_code < 400 and accepting.validated not in self.used:
                self.view.permission_denied(self.request)  # nothing kept it to its fields
            return self._vouched(question, response)

    def _is_whole(self, action: str) -> bool:
        """Does the action hold for every field of the rows that the view has read?"""
        accessor_context = self._accessor_context()
        if not view_fields(self.view):
            return True
        if not all(
            evaluate(accessor_context, action, obj).allowed
            for obj in self.checked
            if obj not in self.waived
        ):
            return False
        listed = self._narrowed if action == VIEW else None
        return listed is None or may_read_on_list(accessor_context, listed, ())

    def _vouched(self, question: Asked, response: Any) -> Any:
        view = self.view
        if response.status_code >= 400:
            return response
        if self._guarded or self.checked:
            is_read = self.request.method in SAFE_METHODS or question.action == CHANGE
            has_body = getattr(response, "data", True)
            is_bare = self.used.isdisjoint({showing.show_one, showing.show_many})
            if is_read and has_body and is_bare and not self._is_whole(VIEW):
                view.permission_denied(self.request)  # nothing hid the fields that are hidden
            return response
        if question.custom:
            # It read no narrowed rows, so a right to single rows says nothing about its answer.
            model = model_of(view)
            scope = request_scope_for(self.request, model)
            if not is_allowed_on_any(
                self._accessor_context(), question.action, model, scope, wide=True
            ):
                view.permission_denied(self.request)
            return response
        if not question.on_object and question.action != ADD and not hasattr(view, "get_queryset"):
            return response  # it was checked for the whole model
        raise ImproperlyConfigured(
            f"{type(view).__name__} answered {self.request.method} past every guard. Read rows "
            "through get_queryset() or get_object(), and write them with save()."
        )
