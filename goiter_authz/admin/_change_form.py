"""Guards the forms and the delete page of a host's admin."""

from collections import Counter
from collections.abc import Collection
from functools import partial
from typing import Any

from django.contrib.admin.utils import NestedObjects
from django.core.exceptions import ValidationError
from django.db.models import Model
from django.utils.text import capfirst
from django.utils.translation import gettext as _

from goiter_authz._core.actions import ADD, DELETE, VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.lists.list_objects import is_allowed_on_any
from goiter_authz._guards.field_access import limits_fields, may_read_on_row
from goiter_authz._guards.forms import as_fields, guard_form
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz.models._base import PolicyRow
from goiter_authz.models._references import policy_database


def guarded_form(
    request: Any, base: Any, *, is_main: bool = False, unshown: Collection[str] = ()
) -> Any:
    class Guarded(base):  # type: ignore[misc]
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            for name in self.fields.keys() & set(unshown):
                self.fields[name].disabled = True
            stored = None if self.instance._state.adding else self.instance
            guard_form(AccessorContext(request.user), self, self._meta.model, stored)
            for field in self.fields.values():
                wrap_method(field.widget, "label_and_url_for_value", partial(_raw_id_label, field))

        def clean(self) -> Any:
            if is_main and (error := getattr(request, "_authz_refusal", None)):
                self.add_error(None, error)
            return super().clean()

    return Guarded


def _raw_id_label(field: Any, original: Any, value: Any) -> tuple[str, str]:
    try:
        field.to_python(value)
    except (OverflowError, ValidationError):
        return "", ""
    return original(value)  # type: ignore[no-any-return]


def fieldsets(model: type[Model], original: Any, request: Any, obj: Any = None) -> list[Any]:
    accessor_context = AccessorContext(request.user)

    def is_shown(name: Any) -> bool:
        name = name if isinstance(name, str) else ""
        if obj is not None:
            return may_read_on_row(accessor_context, obj, [name])
        if not limits_fields(accessor_context, model):
            return True
        fields: Any = as_fields(model, [name])
        return is_allowed_on_any(accessor_context, ADD, model, None, fields=tuple(fields))

    found = []
    for title, options in original(request, obj):
        lines = (each if isinstance(each, list | tuple) else [each] for each in options["fields"])
        if kept := [names for line in lines if (names := tuple(filter(is_shown, line)))]:
            found.append((title, options | {"fields": [n if len(n) > 1 else n[0] for n in kept]}))
    return found


def _doomed(accessor_context: AccessorContext, objs: Any) -> tuple[Any, list[Model]]:
    collector = NestedObjects(using=policy_database(), origin=objs)
    collector.collect(list(objs))
    doomed = [each for found in collector.model_objs.values() for each in found]
    prefetch_objects(accessor_context, [*doomed, *collector.protected])
    return collector, doomed


def _may(accessor_context: AccessorContext, action: str, row: Model, fields: Any = ()) -> bool:
    return (
        not is_registered(type(row))
        or evaluate(accessor_context, action, row, None, fields).allowed
    )


def require_cascade(request: Any, row: Model) -> None:
    accessor_context = AccessorContext(request.user)
    collector, doomed = _doomed(accessor_context, [row])
    needs = [*((DELETE, each) for each in doomed), *((VIEW, each) for each in collector.protected)]
    if not all(_may(accessor_context, action, each, ANY_FIELD) for action, each in needs):
        raise ValidationError(_("Objects that you may not delete depend on %s.") % row)


def deleted_objects(original: Any, objs: Any, request: Any) -> Any:
    """Each guarded row that goes along needs ``delete``, and a hidden one is not named."""
    accessor_context = AccessorContext(request.user)
    stock = original(objs, request)
    if accessor_context.forced_decision:
        return stock

    (collector, doomed), may = _doomed(accessor_context, objs), partial(_may, accessor_context)
    ours = {row._meta.verbose_name for row in doomed if isinstance(row, PolicyRow)}
    lacking = stock[2] - ours | {row._meta.verbose_name for row in doomed if not may(DELETE, row)}
    hidden = {id(row) for row in (*doomed, *collector.protected) if not may(VIEW, row, ANY_FIELD)}

    def line(row: Model) -> str:
        # An unguarded row may be named after the hidden one that it hangs on.
        is_safe = id(row) not in hidden and not (hidden and not is_registered(type(row)))
        name = row if is_safe and not isinstance(row, PolicyRow) else _("(not shown)")
        return f"{capfirst(row._meta.verbose_name)}: {name}"

    counts = Counter(row._meta.verbose_name_plural for row in doomed if id(row) not in hidden)
    return collector.nested(line), dict(counts), lacking, [*map(line, collector.protected)]
