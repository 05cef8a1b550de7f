"""Vets the output of serializers that a handler ran by itself, with no guard on them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from django.db.models import Model
from rest_framework.utils.serializer_helpers import ReturnDict, ReturnList

from goiter_authz._core.rule import AskedFields
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.read_guard import ReadGuard
from goiter_authz.rest_framework._serializer_introspection import SerializerField
from goiter_authz.rest_framework._serializer_output import is_guarded_output, may_show_unguarded


class _ResponseReadGuard(ReadGuard):
    """Also lets through some rows that the accessor knows, whatever the rules say now."""

    def __init__(self, context: AccessorContext, known_rows: Sequence[object]) -> None:
        super().__init__(context, calls_methods=True)
        self._known_ids = {id(row) for row in known_rows}

    def may_view(self, row: object, fields: AskedFields = ()) -> bool:
        if id(row) in self._known_ids or row == self.context.accessor:
            return True
        return super().may_view(row, fields)


def shows_hidden_rows(context: AccessorContext, data: object, known_rows: Sequence[object]) -> bool:
    """Has an unguarded serializer put a hidden row or field in this data of a response?"""
    read_guard = _ResponseReadGuard(context, known_rows)
    for serializer in _unguarded_serializers(data):
        rows = read_guard.values_at([getattr(serializer, "instance", None)], [])
        if any(isinstance(row, Model) and row.pk is None for row in rows):
            # The relations of a row that has been deleted since cannot be followed.
            may_show = read_guard.may_read_on_all(rows)
        else:
            may_show = may_show_unguarded(read_guard, serializer)
        if not may_show:
            return True
    return False


def _unguarded_serializers(data: object) -> Iterator[SerializerField]:
    if isinstance(data, ReturnDict | ReturnList):
        if is_guarded_output(data):
            return
        yield data.serializer
    if isinstance(data, dict):
        data = list(data.values())
    if isinstance(data, list | tuple):
        for item in data:
            yield from _unguarded_serializers(item)
