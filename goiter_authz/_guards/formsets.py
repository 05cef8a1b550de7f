"""Guards a formset, for the admin's inlines and for generic views."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

from django.core.exceptions import ValidationError
from django.db.models import ManyToOneRel, Model
from django.forms import BaseForm, BaseFormSet, BaseInlineFormSet, Field
from django.forms.formsets import DELETION_FIELD_NAME, ORDERING_FIELD_NAME, TOTAL_FORM_COUNT
from django.http import HttpRequest
from django.utils.translation import gettext as _

from goiter_authz._core.actions import DELETE, VIEW
from goiter_authz._core.constants import FieldNames
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.api import can, permitted, prefetch
from goiter_authz._engine.refusals import refusal
from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.form_choices import guard_choices, unnamed_rows
from goiter_authz._guards.forms import (
    declare_form_fields,
    guard_fields,
    guard_form,
    is_guarded_form,
)
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.relations import many_to_many_ends, related_model
from goiter_authz._guards.type_aliases import AnyModelForm, AnyModelFormSet, AnyQuerySet
from goiter_authz._guards.writes.blocks import current_write_guard
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.models._references import unfiltered


class FormSetGuard:
    """Keeps a formset to the rows that may be viewed, and has each of its forms guarded.

    All rows have the same columns, so a row shows only if all the ``shown_fields`` may.
    """

    def __init__(
        self,
        request: HttpRequest,
        formset: AnyModelFormSet,
        shown_fields: FieldNames,
    ) -> None:
        self.accessor = accessor_of(request)
        self.formset = formset
        assert formset.model is not None
        self.model: type[Model] = formset.model
        self.shown_fields = shown_fields
        self._rows: AnyQuerySet | None = None

    def install(self) -> None:
        write_guard = current_write_guard()
        if write_guard is not None:
            write_guard.watch(self.model)
        if attached(self.formset, FormSetGuard) is not None:
            return
        attach(self.formset, self)
        wrap_method(self.formset, "get_queryset", self._get_queryset)
        wrap_method(self.formset, "add_fields", self._add_fields)
        wrap_method(self.formset, "clean", self._clean)
        if "forms" in vars(self.formset):
            self._guard_built_forms()

    def _get_queryset(self, original: Callable[[], AnyQuerySet]) -> AnyQuerySet:
        if self._rows is None:
            self._rows = self._narrow(original())
            prefetch(self.accessor, self._rows)
        return self._rows

    def _narrow(self, rows: AnyQuerySet) -> AnyQuerySet:
        if rows.query.is_sliced:
            keys = [row.pk for row in rows]
            rows = rows.all()
            rows.query.clear_limits()
            rows = rows.filter(pk__in=keys)
        if is_registered(rows.model):
            return permitted(self.accessor, VIEW, rows, fields=self.shown_fields)
        # A link to a hidden row is a hidden member: it is left out, and so it is kept.
        context = AccessorContext(self.accessor)
        for key in many_to_many_ends(rows.model):
            if key != getattr(self.formset, "fk", None):
                hidden = unnamed_rows(context, unfiltered(related_model(key)), rows.model)
                rows = rows.exclude(**{f"{key.name}__pk__in": hidden.values("pk")})
        return rows

    def _add_fields(
        self, original: Callable[..., None], form: AnyModelForm, index: int | None
    ) -> None:
        self._guard_row_form(form)
        guarded_fields = dict(form.fields)
        original(form, index)
        self._guard_added_fields(form, guarded_fields)
        row = form.instance
        checkbox = form.fields.get(DELETION_FIELD_NAME)
        if checkbox is not None and is_registered(type(row)) and not row._state.adding:
            checkbox.disabled = not can(self.accessor, DELETE, row)

    def _guard_added_fields(self, form: AnyModelForm, guarded_fields: Mapping[str, Field]) -> None:
        """``add_fields()`` may add or replace inputs, besides those that manage the formset."""
        managing_names = {DELETION_FIELD_NAME, ORDERING_FIELD_NAME, "polymorphic_ctype"}
        managing_names.add(self.model._meta.pk.name)
        if isinstance(self.formset, BaseInlineFormSet):
            managing_names.add(self.formset.fk.name)
        names = [
            name
            for name, field in form.fields.items()
            if field is not guarded_fields.get(name) and name not in managing_names
        ]
        if names:
            model = type(form.instance)
            stored_row = None if form.instance._state.adding else form.instance
            guard_fields(AccessorContext(self.accessor), form, model, stored_row, names)
            declare_form_fields(form, model, stored_row)

    def _guard_row_form(self, form: AnyModelForm) -> None:
        if not is_guarded_form(form):
            stored_row = None if form.instance._state.adding else form.instance
            guard_form(AccessorContext(self.accessor), form, type(form.instance), stored_row)

    def _clean(self, original: Callable[[], None]) -> None:
        """Refuse a key that is outside the queryset.

        Django makes a new instance for it, and some releases go on to delete the row that has it.
        """
        if any(form.instance._state.adding for form in self.formset.initial_forms):
            raise ValidationError(_("One of these rows is no longer here. Reload the page."))
        original()

    def _guard_built_forms(self) -> None:
        """For a formset that built its forms before it was guarded, as its ``__init__()`` may."""
        shown_keys = {row.pk for row in self.formset.get_queryset()}
        if self.formset.is_bound:
            for form in self.formset.initial_forms:
                if form.instance._state.adding or form.instance.pk not in shown_keys:
                    raise refusal(self.accessor, VIEW, self.model)  # the input names a hidden row
        else:
            self._drop_hidden_forms(shown_keys)
        for form in self.formset.forms:
            self._guard_row_form(form)

    def _drop_hidden_forms(self, shown_keys: Collection[object]) -> None:
        """Keep the other forms, since new ones would lack what the formset has done to them."""
        forms = self.formset.forms
        kept_forms = [
            form for form in forms if form.instance._state.adding or form.instance.pk in shown_keys
        ]
        if len(kept_forms) == len(forms):
            return
        forms[:] = kept_forms
        for index, form in enumerate(forms):
            form.prefix = self.formset.add_prefix(index)
            vars(form)["_bound_fields_cache"] = {}  # they hold the old prefix
            if self.formset.can_order and not form.instance._state.adding:
                form.fields[ORDERING_FIELD_NAME].initial = index + 1
        wrap_method(self.formset, "total_form_count", lambda _original: len(forms))
        vars(self.formset).pop("management_form", None)


def guard_formset_choices(
    context: AccessorContext, formset: BaseFormSet[Any], model: type[Model]
) -> None:
    """Narrow the choices in a formset that has no model, on a page about ``model``."""

    def add_fields(original: Callable[..., None], form: BaseForm, index: int | None) -> None:
        original(form, index)
        guard_choices(context, form, model)

    wrap_method(formset, "add_fields", add_fields)
    for form in vars(formset).get("forms", ()):
        guard_choices(context, form, model)


def posted_inline_models(request: HttpRequest, parent: type[Model]) -> set[type[Model]]:
    """Return the models of the inline formsets that a request may hold input for.

    A view can build a formset where no guard sees it, but its input always has a management form.
    The default prefix tells its model. Any other could belong to any child of the parent.
    """
    suffix = f"-{TOTAL_FORM_COUNT}"
    prefixes = {key.removesuffix(suffix) for key in request.POST if key.endswith(suffix)}
    relations = [
        field
        for field in parent._meta.get_fields(include_hidden=True)
        if isinstance(field, ManyToOneRel)
    ]
    models: set[type[Model]] = set()
    for prefix in prefixes:
        named = [relation for relation in relations if relation.get_accessor_name() == prefix]
        models.update(related_model(relation) for relation in named or relations)
    return models
