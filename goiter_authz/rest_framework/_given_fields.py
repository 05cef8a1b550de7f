"""Which of a serializer's fields a request's input sets."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

from rest_framework.fields import empty
from rest_framework.utils.html import is_html_input

from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz.rest_framework._serializer_introspection import SerializerField

_Data = Mapping[object, object]
_Listener = Callable[[SerializerField], None]


def fields_given_in(data: _Data, fields: list[SerializerField]) -> list[SerializerField]:
    """Return the fields that the input names."""
    # Form data spells nested input as "address.city" or "tags[0]".
    given_names = {str(key).partition(".")[0].partition("[")[0] for key in data}
    return [field for field in fields if field.field_name in given_names]


@contextmanager
def watching_input(fields: list[SerializerField], on_given: _Listener) -> Iterator[None]:
    """Report each field that finds a value in the input, before that value is validated.

    The names in the request are not enough. An override of ``to_internal_value()`` may unwrap or
    rename them, and a field may look for its value under another name.
    """
    own_methods = [vars(field).get("get_value") for field in fields]
    for field in fields:
        wrap_method(field, "get_value", partial(_get_value, field, on_given))
    try:
        yield
    finally:
        for field, own_method in zip(fields, own_methods, strict=True):
            del vars(field)["get_value"]
            if own_method is not None:
                vars(field)["get_value"] = own_method


def _get_value(
    field: SerializerField, on_given: _Listener, original: Callable[[_Data], object], data: _Data
) -> object:
    value = original(data)
    if value is empty:
        return value
    # What a form leaves out reads as False, None or an empty list.
    is_left_out = is_html_input(data) and not value and not fields_given_in(data, [field])
    if not is_left_out:
        on_given(field)
    return value
