"""Hands a stand-in to the pages and messages that would name a row after a hidden field."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from django.db.models import Model
from django.http import HttpRequest

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.row_names import printable_row, printable_rows
from goiter_authz._guards.type_aliases import AnyModelAdmin

# Where Django puts a row's str() in a page's context. The second came with 6.1.
_TEXTS_OF_THE_ROW = ("subtitle", "escaped_object")


@dataclass
class _DeletedRow:
    """Attached to the request beforehand, since nothing can be checked on a row that is gone."""

    label: str


def guard_row_names(model_admin: AnyModelAdmin) -> None:
    wrap_method(model_admin, "render_change_form", _render_page)
    wrap_method(model_admin, "render_delete_form", _render_page)
    wrap_method(model_admin, "delete_model", _delete_model)
    wrap_method(model_admin, "response_delete", _response_delete)
    wrap_method(model_admin, "log_deletions", _log_deletions)
    wrap_method(model_admin, "log_deletion", _log_deletion)


def printable_for(request: HttpRequest, row: Model) -> Model:
    return printable_row(AccessorContext(request.user), row)


def _render_page(
    original: Callable[..., object],
    request: HttpRequest,
    context: dict[str, Any],
    *args: Any,
    **kwargs: Any,
) -> object:
    for name in ("original", "object"):
        row = context.get(name)
        if isinstance(row, Model):
            context[name] = printable_for(request, row)
            for text_name in _TEXTS_OF_THE_ROW:
                if context[name] is not row and context.get(text_name):
                    context[text_name] = str(context[name])
    return original(request, context, *args, **kwargs)


def _delete_model(original: Callable[..., object], request: HttpRequest, obj: Model) -> object:
    printable = printable_for(request, obj)
    if printable is not obj:
        attach(request, _DeletedRow(str(printable)))
    return original(request, obj)


def _response_delete(
    original: Callable[..., object], request: HttpRequest, obj_display: str, obj_id: object
) -> object:
    deleted = attached(request, _DeletedRow)
    return original(request, obj_display if deleted is None else deleted.label, obj_id)


def _log_deletions(
    original: Callable[..., object], request: HttpRequest, queryset: Iterable[Model]
) -> object:
    """The index page shows users their own deletions, by the names that were logged."""
    rows = list(queryset)
    printable = printable_rows(AccessorContext(request.user), rows)
    if all(shown is row for shown, row in zip(printable, rows, strict=True)):
        return original(request, queryset)
    return original(request, printable)


def _log_deletion(
    original: Callable[..., object], request: HttpRequest, obj: Model, object_repr: str
) -> object:
    """What Django called before 5.1."""
    printable = printable_for(request, obj)
    return original(request, obj, object_repr if printable is obj else str(printable))
