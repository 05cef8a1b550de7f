"""Keeps the redirect after a save from carrying values of a row that its writer may not view."""

from collections.abc import Callable
from string import Formatter
from typing import Any

from django.views.generic.edit import ModelFormMixin

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.field_access import may_read_on_row
from goiter_authz._guards.object_access import is_guarded_row
from goiter_authz._tenancy.request import accessor_of


def get_success_url(view: Any, original: Callable[[], str]) -> str:
    """Go back to the same address instead. A view's own ``get_success_url()`` is trusted."""
    row = getattr(view, "object", None)
    is_made_by_django = type(view).get_success_url is ModelFormMixin.get_success_url
    if row is None or not is_made_by_django or not is_guarded_row(row):
        return original()

    names = ["get_absolute_url"]
    if view.success_url:
        parts = Formatter().parse(str(view.success_url))
        names = [name for _text, name, _format, _conversion in parts if name]
    context = AccessorContext(accessor_of(view.request))
    for name in names:
        if name == row._meta.pk.attname:
            continue
        if not may_read_on_row(context, row, [name], calls_methods=True):
            return str(view.request.get_full_path())
    return original()
