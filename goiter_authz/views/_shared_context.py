"""Finds the forms in a page's context, and copies those that all requests share."""

import copy
from collections.abc import Iterator
from typing import cast

from django.forms import BaseForm, BaseFormSet

from goiter_authz.views._filterset import is_filterset


def forms_in(value: object) -> Iterator[object]:
    """Yield each form, formset and filter set, however deep in lists, tuples and dicts."""
    waiting = [value]
    seen_ids = set()
    while waiting:
        item = waiting.pop()
        if id(item) in seen_ids:
            continue
        seen_ids.add(id(item))
        # By its type, since isinstance() would evaluate a lazy object.
        if issubclass(type(item), BaseForm | BaseFormSet) or is_filterset(item):
            yield item
        elif issubclass(type(item), dict):
            waiting += cast("dict[object, object]", item).values()
        elif issubclass(type(item), list | tuple):
            waiting += cast("list[object]", item)


def own_copy(value: object) -> object:
    """A view's ``extra_context`` serves every request, and a guard is for one user."""
    if next(forms_in(value), None) is None:
        return value
    if isinstance(value, dict):
        return {name: own_copy(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        make = getattr(value, "_make", type(value))  # a named tuple has _make()
        return make([own_copy(item) for item in value])
    if isinstance(value, BaseForm):
        form = copy.copy(value)
        form.fields = copy.deepcopy(form.fields)
        vars(form)["_bound_fields_cache"] = {}
        return form
    if isinstance(value, BaseFormSet):
        formset = copy.copy(value)
        if "forms" in vars(formset):
            vars(formset)["forms"] = [own_copy(form) for form in vars(formset)["forms"]]
        return formset
    filterset = copy.copy(value)
    if "_form" in vars(filterset):
        vars(filterset)["_form"] = own_copy(vars(filterset)["_form"])
    return filterset
