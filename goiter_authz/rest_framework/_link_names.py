"""A hyperlink carries its row, whose ``str()`` DRF's ``AdminRenderer`` prints as its text."""

from collections.abc import Mapping
from functools import partial

from django.utils.functional import SimpleLazyObject
from rest_framework.relations import Hyperlink

from goiter_authz._guards.read_guard import ReadGuard
from goiter_authz._guards.row_names import printable_row


def guard_link_names(read_guard: ReadGuard, data: object) -> None:
    """``data`` is one rendered row. The rows that are nested in it get calls of their own."""
    if not isinstance(data, Mapping):
        return
    for value in data.values():
        for link in value if isinstance(value, list) else [value]:
            if isinstance(link, Hyperlink) and not read_guard.may_view(link.obj):
                # Lazily, because no other renderer asks for the name.
                link.obj = SimpleLazyObject(partial(printable_row, read_guard.context, link.obj))
