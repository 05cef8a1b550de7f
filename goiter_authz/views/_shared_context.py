"""A view's ``extra_context`` serves every request, and a guard is for one user."""

import copy
from typing import cast

from django.forms import BaseForm, BaseFormSet

from goiter_authz.views._filterset import is_filterset


def own_copy(value: object) -> object:
    """Return a copy of a form, a formset or a filter set to guard, and anything else as it is."""
    # By its type, since isinstance() would evaluate a lazy object.
    if issubclass(type(value), BaseForm):
        form = copy.copy(cast(BaseForm, value))
        form.fields = copy.deepcopy(form.fields)
        vars(form)["_bound_fields_cache"] = {}
        return form
    if issubclass(type(value), BaseFormSet):
        formset = copy.copy(value)
        if "forms" in vars(formset):
            vars(formset)["forms"] = [own_copy(form) for form in vars(formset)["forms"]]
        return formset
    if is_filterset(value):
        filterset = copy.copy(value)
        if "_form" in vars(filterset):
            vars(filterset)["_form"] = own_copy(vars(filterset)["_form"])
        return filterset
    return value
