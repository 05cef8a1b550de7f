"""Keeps the choices of a form from naming, or dropping, rows that its user may not view."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property

from django import forms
from django.db.models import Model

from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.choice_aliases import ChoiceAliases, is_picked_by_key
from goiter_authz._guards.labels import anonymous_label
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.querysets import narrow_any
from goiter_authz._guards.relation_choices import current_keys, offered_choices
from goiter_authz._guards.relations import relation_named
from goiter_authz._guards.type_aliases import AnyChoiceField, AnyQuerySet
from goiter_authz._guards.writes.blocks import looking_up
from goiter_authz.models import Group
from goiter_authz.models._references import unfiltered


def unnamed_rows(context: AccessorContext, rows: AnyQuerySet, model: type[Model]) -> AnyQuerySet:
    """Keep those of the rows that a page about ``model`` may not name."""
    is_restricted = is_registered(rows.model) or issubclass(rows.model, Group)
    if context.forced_decision or not is_restricted:
        return rows.none()
    nameable = offered_choices(context, unfiltered(rows.model), model, "")
    return rows.exclude(pk__in=nameable.values("pk"))


def hidden_members(
    context: AccessorContext, row: Model, name: str, member_model: type[Model]
) -> list[Model]:
    """Return the rows in a to-many relation of a stored row that may not be named."""
    members = unfiltered(member_model).filter(pk__in=current_keys(row, name))
    return list(unnamed_rows(context, members, type(row)))


def may_name_choice(field: forms.Field, row: Model) -> bool:
    """May this choice of a guarded field be named?"""
    guard = attached(field, ChoiceGuard)
    return guard is not None and row.pk not in guard.unnamed_keys


class ChoiceGuard:
    """Guards one field of one form.

    A hidden row can still be a choice: the current value of a foreign key, or a scope that allows
    ``add``. It is offered under an anonymous label. Hidden members of a to-many relation are not
    offered at all, and are put back once the form has been cleaned.
    """

    def __init__(
        self, context: AccessorContext, form: forms.BaseForm, name: str, model: type[Model]
    ) -> None:
        self.context = context
        self.form = form
        self.name = name
        self.model = model
        field = form.fields[name]
        assert isinstance(field, forms.ModelChoiceField) and field.queryset is not None
        self.field: AnyChoiceField = field
        self.choices: AnyQuerySet = field.queryset
        self.hidden_members: list[Model] = []
        self._current_keys = current_keys(getattr(form, "instance", None), name)

    def install(self) -> None:
        instance: Model | None = getattr(self.form, "instance", None)
        if instance is not None and isinstance(self.field, forms.ModelMultipleChoiceField):
            self._set_hidden_members_aside(instance)
        self._narrow_choices()
        attach(self.field, self)
        wrap_method(self.field, "label_from_instance", self._label_from_instance)
        for name in ("get_bound_field", "clean"):
            wrap_method(self.field, name, self._with_narrowed_choices)
        wrap_method(self.field, "clean", self._clean)
        # A field for many rows offers no hidden ones.
        is_for_one_row = not isinstance(self.field, forms.ModelMultipleChoiceField)
        relation = relation_named(self.model, self.name)
        if is_for_one_row and not is_picked_by_key(self.field, relation):
            self._use_aliases()

    def _use_aliases(self) -> None:
        ChoiceAliases(self.field, lambda: self.unnamed_keys, self._current_keys).install()
        # The initial value may be the hidden row's name, or its key. Only the row gets an alias.
        initial = self.form.get_initial_for_field(self.field, self.name)
        for row in unfiltered(self.choices.model).filter(pk__in=self._current_keys):
            name = row.serializable_value(str(self.field.to_field_name))
            if row.pk in self.unnamed_keys and initial in (name, row.pk):
                self.form.initial = {**self.form.initial, self.name: row}

    def _narrow_choices(self) -> None:
        def narrow(rows: AnyQuerySet) -> AnyQuerySet:
            rows = offered_choices(self.context, rows, self.model, self.name, self._current_keys)
            return rows.exclude(pk__in=[row.pk for row in self.hidden_members])

        if self.field.queryset is not None:
            self.field.queryset = narrow_any(self.field.queryset, narrow)
            self.choices = self.field.queryset
            vars(self).pop("unnamed_keys", None)

    def _with_narrowed_choices(self, original: Callable[..., object], *args: object) -> object:
        """A view or a formset often gives a field its queryset after the form has been built."""
        if self.field.queryset is not self.choices:
            self._narrow_choices()
        return original(*args)

    def _clean(self, original: Callable[[object], object], value: object) -> object:
        with looking_up(self.choices.model):
            return original(value)

    @cached_property
    def unnamed_keys(self) -> set[object]:
        rows = unnamed_rows(self.context, unfiltered(self.choices.model), self.model)
        choices = self.field.queryset
        if choices is not None and not choices.query.is_sliced and not choices.query.combinator:
            rows = rows.filter(pk__in=choices.values("pk"))
        return set(rows.values_list("pk", flat=True))

    def _label_from_instance(self, original: Callable[[Model], str], row: Model) -> str:
        if row.pk in self.unnamed_keys:
            return anonymous_label(row)
        return original(row)

    def _set_hidden_members_aside(self, instance: Model) -> None:
        self.hidden_members = hidden_members(self.context, instance, self.name, self.choices.model)
        if not self.hidden_members:
            return
        self.field.required = False  # it is not empty, whatever is chosen

        hidden_values = {str(self.field.prepare_value(row)) for row in self.hidden_members}
        initial: Iterable[object] = self.form.get_initial_for_field(self.field, self.name) or ()
        shown = [row for row in initial if str(self.field.prepare_value(row)) not in hidden_values]
        self.form.initial = {**self.form.initial, self.name: shown}
        # After the form's own clean methods, whose errors could name the members.
        wrap_method(self.form, "_post_clean", self._post_clean)

    def _post_clean(self, original: Callable[[], None]) -> None:
        original()
        if self.name not in self.form.cleaned_data:
            return
        chosen = self.form.cleaned_data[self.name] or ()
        keys = [row.pk for row in (*chosen, *self.hidden_members)]
        self.form.cleaned_data[self.name] = unfiltered(self.choices.model).filter(pk__in=keys)


def guard_choices(
    context: AccessorContext,
    form: forms.BaseForm,
    model: type[Model],
    names: Iterable[str] | None = None,
) -> None:
    """Guard each of the fields that offers rows, unless it is guarded already."""
    for name in form.fields if names is None else names:
        field = form.fields[name]
        offers_rows = isinstance(field, forms.ModelChoiceField) and field.queryset is not None
        if offers_rows and attached(field, ChoiceGuard) is None:
            ChoiceGuard(context, form, name, model).install()


def printable_data(form: forms.BaseForm, cleaned_data: dict[str, object]) -> dict[str, object]:
    """Return a guarded form's cleaned data without the rows that may not be named."""
    printable = dict(cleaned_data)
    for name, value in cleaned_data.items():
        guard = attached(form.fields.get(name), ChoiceGuard)
        if guard is None:
            continue
        if isinstance(value, Model) and value.pk in guard.unnamed_keys:
            printable[name] = anonymous_label(value)
        elif isinstance(value, Iterable) and guard.hidden_members:
            printable[name] = [row for row in value if row not in guard.hidden_members]
    return printable
