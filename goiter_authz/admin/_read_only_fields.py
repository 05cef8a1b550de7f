"""Leaves out the read-only fields of a form, and columns of an inline, that name hidden rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

from django.contrib.admin.utils import flatten_fieldsets
from django.db.models import Model
from django.http import HttpRequest

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.read_guard import ReadGuard
from goiter_authz.admin._columns import may_print_on_rows, related_paths
from goiter_authz.admin._computed_columns import computes_nothing_hidden, is_computed

Fieldset: TypeAlias = tuple[Any, Any]


def leave_out_hidden_relations(request: HttpRequest, page_context: Mapping[str, Any]) -> None:
    """Call it just before a form is rendered, when it is settled which fields are read-only."""
    context = AccessorContext(request.user)
    if context.forced_decision:
        return
    admin_form = page_context.get("adminform")
    if admin_form is not None and hasattr(admin_form.form, "instance"):
        admin_form.fieldsets = _printable_fieldsets(
            context,
            admin_form.fieldsets,
            admin_form.readonly_fields,
            [admin_form.form.instance],
            admin_form.model_admin,
        )
    for inline in page_context.get("inline_admin_formsets", ()):
        read_only = list(inline.readonly_fields)
        if not inline.has_change_permission:
            read_only += flatten_fieldsets(inline.fieldsets)
        rows = list(inline.formset.get_queryset())
        if any(is_computed(inline.opts.model, field, inline.opts) for field in read_only):
            rows += _new_rows(inline)
        inline.fieldsets = _printable_fieldsets(
            context, inline.fieldsets, read_only, rows, inline.opts
        )
        wrap_method(inline, "get_child_fieldsets", partial(_get_child_fieldsets, context, inline))
        wrap_method(inline.opts, "get_view_on_site_url", partial(_site_url, context, inline.opts))


def may_link_to_site(context: AccessorContext, model_admin: Any, row: Model) -> bool:
    """A ``view_on_site()`` method puts an address on the page, which any field can go into."""
    if context.forced_decision or not callable(getattr(model_admin, "view_on_site", None)):
        return True
    read_guard = ReadGuard(context, calls_methods=False)
    if not read_guard.may_view(row):
        return False
    observation = read_guard.observer.observe(row, partial(model_admin.view_on_site, row))
    return read_guard.may_print_results([observation])


def _site_url(
    context: AccessorContext,
    model_admin: object,
    original: Callable[[Model | None], str | None],
    obj: Model | None = None,
) -> str | None:
    if obj is not None and not may_link_to_site(context, model_admin, obj):
        return None
    return original(obj)


def _new_rows(inline: Any) -> list[Model]:
    """A blank form knows its parent, so a read-only field can print what lies beyond that."""
    return [form.instance for form in inline.formset.extra_forms]


def _get_child_fieldsets(
    context: AccessorContext,
    inline: Any,
    original: Callable[[object], list[Fieldset]],
    child_inline: Any,
) -> list[Fieldset]:
    """django-polymorphic takes each row's columns from the inline for its kind."""
    read_only = inline.get_child_readonly_fields(child_inline)
    rows = list(inline.formset.get_queryset())
    if any(is_computed(child_inline.model, field, child_inline) for field in read_only):
        rows += _new_rows(inline)
    rows = [row for row in rows if isinstance(row, child_inline.model)]
    return _printable_fieldsets(context, original(child_inline), read_only, rows, child_inline)


def _printable_fieldsets(
    context: AccessorContext,
    fieldsets: Iterable[Fieldset],
    read_only: Collection[object],
    rows: Sequence[Model],
    model_admin: object,
) -> list[Fieldset]:
    read_guard = ReadGuard(context, calls_methods=False)

    def is_shown(field: object) -> bool:
        if not rows or field not in read_only:
            return True
        if not may_print_on_rows(context, rows, related_paths(type(rows[0]), field, model_admin)):
            return False
        return computes_nothing_hidden(read_guard, rows, field, model_admin)

    return filter_fieldsets(fieldsets, is_shown)


def filter_fieldsets(
    fieldsets: Iterable[Fieldset], is_shown: Callable[[object], bool]
) -> list[Fieldset]:
    kept_fieldsets: list[Fieldset] = []
    for title, options in fieldsets:
        lines = _filter_lines(options["fields"], is_shown)
        if lines or not options["fields"]:
            kept_fieldsets.append((title, {**options, "fields": lines}))
    return kept_fieldsets


def _filter_lines(lines: Iterable[object], is_shown: Callable[[object], bool]) -> list[object]:
    """Filter a fieldset's lines, each of which is one field or several side by side."""
    kept_lines: list[object] = []
    for line in lines:
        fields = line if isinstance(line, list | tuple) else [line]
        shown_fields = tuple(field for field in fields if is_shown(field))
        if len(shown_fields) == 1:
            kept_lines.append(shown_fields[0])
        elif shown_fields:
            kept_lines.append(shown_fields)
    return kept_lines
