"""Stands between one request and its view's methods, so that overriding them drops no guard.

DRF makes a view instance for each request, and looks its handler up after the permissions ran.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Manager, Model, QuerySet
from django.http import Http404
from rest_framework.exceptions import NotFound, ValidationError
from rest_framework.permissions import SAFE_METHODS
from rest_framework.serializers import BaseSerializer, as_serializer_error

from goiter_authz._editing import saving
from goiter_authz._engine import check, lists
from goiter_authz._engine.inquiry import Inquiry
from goiter_authz._policy.actions import ADD, VIEW
from goiter_authz._policy.registry import is_guarded
from goiter_authz._policy.values import FieldNames
from goiter_authz.rest_framework._asking import (
    Asked,
    accessor_of,
    asked,
    fields_for,
    model_of,
    view_fields,
)
from goiter_authz.rest_framework._filters import narrowed


class Watch:
    def __init__(self, view: Any) -> None:
        self.view, self.request = view, view.request
        self.hidden = False  # the object last checked may not even be viewed
        self._guarded = False  # some guard saw what the handler did
        self._checked: list[Model] = []
        self._fetched: Model | None = None
        self._wrap("permission_denied", self._refuse)
        self._wrap("check_object_permissions", self._check_object)
        self._wrap("get_object", self._get_object)
        self._wrap("get_serializer", self._get_serializer)
        if question := asked(view, self.request.method):
            self._wrap(self.request.method.lower(), partial(self._handle, question))
            if not question.on_object:
                self._wrap("get_queryset", self._get_queryset)

    @classmethod
    def over(cls, view: Any) -> None:
        if not hasattr(view, "_authz_watch"):
            view._authz_watch = cls(view)

    def _wrap(self, name: str, wrapper: Callable[..., Any]) -> None:
        if original := getattr(self.view, name, None):
            setattr(self.view, name, wraps(original)(partial(wrapper, original)))

    def _refuse(self, original: Any, request: Any, *args: Any, **kwargs: Any) -> None:
        hidden, self.hidden = self.hidden, False
        if hidden:
            raise NotFound  # not Http404, which would end a page that only tries a method out
        original(request, *args, **kwargs)

    def _check_object(self, original: Any, request: Any, obj: Model) -> None:
        original(request, obj)
        self.hidden = False
        if request is self.request:
            self._checked.append(obj)

    def _get_object(self, original: Any, *args: Any, **kwargs: Any) -> Model:
        obj, self._fetched = self._fetched, None
        if obj is not None and self.view.request is self.request and not (args or kwargs):
            return obj
        if any("\0" in str(value) for value in self.view.kwargs.values()):
            raise NotFound  # PostgreSQL would raise
        try:
            found: Model = original(*args, **kwargs)
        except Http404:
            raise NotFound from None  # a hidden row and a missing one read alike
        if self.view.request is not self.request or all(found is not c for c in self._checked):
            self.view.check_object_permissions(self.view.request, found)
        return found

    def _get_queryset(self, original: Any) -> QuerySet[Any]:
        self._guarded = True
        queryset = self.view._authz_narrowed = narrowed(self.request, original(), self.view)
        return queryset

    def _get_serializer(self, original: Any, *args: Any, **kwargs: Any) -> Any:
        serializer = original(*args, **kwargs)
        if self.view.request is self.request:
            self._require_visible(serializer)
            serializer.save = partial(self._save, serializer, serializer.save)
        return serializer

    def _require_visible(self, serializer: Any) -> None:
        if not getattr(serializer, "many", False) or serializer.instance is None:
            return
        if isinstance(serializer.instance, Manager | Iterator):
            source: Any = serializer.instance
            serializer.instance = list(source.all() if isinstance(source, Manager) else source)
        objects = [o for o in serializer.instance if isinstance(o, Model) and is_guarded(type(o))]
        inquiry, fields = Inquiry(accessor_of(self.request)), fields_for(serializer)
        check.load(inquiry, objects)
        hidden = {id(o) for o in objects if not check.judge(inquiry, VIEW, o, None, fields).allowed}
        if hidden:
            serializer.instance = [o for o in serializer.instance if id(o) not in hidden]
        self._guarded = True

    def _save(self, serializer: Any, original: Any, **kwargs: Any) -> Any:
        return guarded_save(self.request, serializer, partial(original, **kwargs), self._checked)

    def _handle(self, question: Asked, original: Any, *args: Any, **kwargs: Any) -> Any:
        if question.on_object and hasattr(self.view, "get_object"):
            self._fetched = self.view.get_object()  # the handler may never ask for it
        if self.request.method in SAFE_METHODS:
            return self._vouched(question, original(*args, **kwargs))
        # A custom action changes what it likes; only its serializers are held to the rules.
        models = {} if question.custom else {model_of(self.view): view_fields(self.view)}
        with writing(self.request, models, [] if question.custom else self._checked) as writes:
            response = original(*args, **kwargs)
            self._guarded |= writes.saw_any
            return self._vouched(question, response)

    def _vouched(self, question: Asked, response: Any) -> Any:
        view = self.view
        if self._guarded or self._checked or response.status_code >= 400:
            return response
        if question.custom:
            # It read no narrowed rows, so a right to single rows says nothing about its answer.
            inquiry = Inquiry(accessor_of(self.request))
            if not lists.can_any(inquiry, question.action, model_of(view), None, wide=True):
                view.permission_denied(self.request)
            return response
        if not question.on_object and question.action != ADD and not hasattr(view, "get_queryset"):
            return response  # it was checked for the whole model
        raise ImproperlyConfigured(
            f"{type(view).__name__} answered {self.request.method} past every guard. Read rows "
            "through get_queryset() or get_object(), and write them with save()."
        )


@contextmanager
def writing(
    request: Any, models: dict[type[Model], FieldNames], cleared: list[Model]
) -> Iterator[saving.Writes]:
    try:
        with saving.on_behalf_of(accessor_of(request), models) as writes:
            for obj in cleared:
                writes.cleared(obj)
            yield writes
    except saving.Misplaced as error:
        raise ValidationError(as_serializer_error(error)) from None


def guarded_save(
    request: Any, serializer: Any, save: Callable[[], Any], cleared: list[Model]
) -> Any:
    is_new = serializer.instance is None
    with writing(request, dict(_written(serializer)), cleared) as writes:
        saved = save()
        if is_new:
            writes.created(saved if isinstance(saved, list | tuple) else [saved])
        return saved


def _written(serializer: Any) -> Iterator[tuple[type[Model], FieldNames]]:
    """The models that a serializer, and those nested in it, can write."""
    serializer = getattr(serializer, "child", serializer)
    for field in getattr(serializer, "fields", {}).values():
        if isinstance(field, BaseSerializer) and not field.read_only:
            yield from _written(field)
    if model := getattr(getattr(serializer, "Meta", None), "model", None):
        yield model, fields_for(serializer)
