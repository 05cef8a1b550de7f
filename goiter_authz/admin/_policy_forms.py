"""The admin's forms for groups, roles, members and rules."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from typing import TYPE_CHECKING, Any

from django import forms
from django.contrib.admin import AdminSite
from django.contrib.admin.widgets import AdminSplitDateTime, AdminTextInputWidget
from django.core.exceptions import ObjectDoesNotExist
from django.db import transaction
from django.db.models import Model
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.wording.reader_names import ReaderNames
from goiter_authz._languages.rule_terms import stored_conditions, stored_fields
from goiter_authz._policy_editor import saving
from goiter_authz._policy_editor.saving import CleanedValues
from goiter_authz._policy_editor.visibility import visible_included_roles, visible_parents
from goiter_authz.admin._pickers import NEW_PEOPLE_HELP, Picker, prepare_pickers
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._base import MAX_NAME_LENGTH
from goiter_authz.models._references import policy_database
from goiter_authz.models._role_access import ALLOW, DENY

if TYPE_CHECKING:
    from django_stubs_ext import StrOrPromise


def _optional_time_field(label: StrOrPromise, help_text: StrOrPromise = "") -> forms.Field:
    return forms.SplitDateTimeField(
        label=label, help_text=help_text, required=False, widget=AdminSplitDateTime
    )


def _optional_json_field(label: StrOrPromise, help_text: StrOrPromise) -> forms.Field:
    widget = forms.Textarea({"rows": 4, "class": "vLargeTextField"})
    return forms.JSONField(label=label, help_text=help_text, required=False, widget=widget)


@contextmanager
def _refusals_as_form_errors() -> Iterator[None]:
    try:
        yield
    except PolicyError as error:
        raise forms.ValidationError(str(error).splitlines()) from None


class PolicyForm(forms.ModelForm):  # type: ignore[type-arg]
    """A form that saves its row as the last step of validation.

    Only the write itself can tell whether the manager may make a change. Writing in ``clean()``
    turns a refusal into an error on the form, with the manager's input still in place.
    """

    # The admin sets these on a subclass that it makes for each request.
    request: HttpRequest
    site: AdminSite

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.manager = self.request.user
        self.accessor_context = AccessorContext(self.manager)
        if self.instance.pk:
            for name in self.fields:
                with suppress(ObjectDoesNotExist):  # the row may refer to something that is gone
                    self.initial[name] = self.stored_value(name)
        prepare_pickers(self, self.request, self.site)

    def stored_value(self, name: str) -> object:
        """The initial value of a field, when a stored row is being edited."""
        return getattr(self.instance, name, None)

    def write(self, row: Any, values: CleanedValues) -> None:
        """Save the values to a row of the form's model. Raises PolicyError to refuse them."""
        raise NotImplementedError

    def clean(self) -> None:
        if self.errors:
            return
        # Write to a copy, so that a refused change leaves no trace on the page that reports it.
        row = copy(self.instance)
        with _refusals_as_form_errors(), transaction.atomic(using=policy_database()):
            self.write(row, self.cleaned_data)
        self.instance = type(row).objects.using(policy_database()).get(pk=row.pk)
        # The admin names the row in its message, and in its list of recent actions.
        ReaderNames(AccessorContext(self.manager)).prepare([self.instance])

    def _post_clean(self) -> None:
        """Skip ModelForm's copying of the fields to the instance, which is saved already."""


class _GroupOrRoleForm(PolicyForm):
    """What groups and roles share: a name, and a scope that is fixed once the row exists."""

    name = forms.CharField(label=_("Name"), max_length=MAX_NAME_LENGTH, widget=AdminTextInputWidget)
    scope = Picker(
        "scope", label=_("Scope"), help_text=_("Where it belongs. This cannot be changed later.")
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.fields["scope"].disabled = bool(self.instance.pk)

    def save_if_changed(self, row: Group | Role, field_name: str, value: object) -> None:
        """Save the name, the scope and one more field, unless the stored row has them already."""
        has_changed = row.pk is None or not {"name", field_name}.isdisjoint(self.changed_data)
        if not has_changed:
            return
        row.scope = self.cleaned_data["scope"]
        row.name = self.cleaned_data["name"]
        setattr(row, field_name, value)
        row.save(by=self.manager)


class GroupForm(_GroupOrRoleForm):
    part_of = Picker(
        "group",
        many=True,
        required=False,
        label=_("Part of"),
        help_text=_("Every member of this group is a member of these groups too."),
    )
    new_members = Picker(
        "member", many=True, required=False, label=_("Add members"), help_text=NEW_PEOPLE_HELP
    )
    metadata = _optional_json_field(_("Metadata"), _("JSON, for your own use."))

    class Meta:
        model = Group
        fields = ()

    def stored_value(self, name: str) -> object:
        if name == "part_of":
            return list(visible_parents(self.accessor_context, self.instance))
        return super().stored_value(name)

    def write(self, row: Group, values: CleanedValues) -> None:
        self.save_if_changed(row, "metadata", values["metadata"] or {})
        shown_parents = self.initial["part_of"] if self.instance.pk else ()
        saving.set_parents(row, shown_parents, values["part_of"], self.manager)
        if values["new_members"]:
            row.add(*values["new_members"], by=self.manager)


class RoleForm(_GroupOrRoleForm):
    actions = Picker("word", many=True, required=False, label=_("Actions"))
    included = Picker(
        "role",
        many=True,
        required=False,
        label=_("Includes"),
        help_text=_("This role holds the actions of these roles too."),
    )

    class Meta:
        model = Role
        fields = ()

    def stored_value(self, name: str) -> object:
        if name == "included":
            return list(visible_included_roles(self.accessor_context, self.instance))
        return super().stored_value(name)

    def write(self, row: Role, values: CleanedValues) -> None:
        self.save_if_changed(row, "actions", values["actions"])
        shown_roles = self.initial["included"] if self.instance.pk else ()
        saving.set_included_roles(row, shown_roles, values["included"], self.manager)


class MemberForm(PolicyForm):
    group = Picker("group", label=_("Group"))
    member = Picker("member", label=_("Member"), help_text=NEW_PEOPLE_HELP)
    expires_at = _optional_time_field(_("Until"), _("Leave it empty for no end."))

    class Meta:
        model = GroupMember
        fields = ()

    def write(self, row: GroupMember, values: CleanedValues) -> None:
        row.group = values["group"]
        row.member = values["member"]
        row.expires_at = values["expires_at"]
        row.save(by=self.manager)


class RuleForm(PolicyForm):
    effect = forms.ChoiceField(label=_("Effect"), choices=[(ALLOW, _("Allow")), (DENY, _("Deny"))])
    accessor = Picker("accessor", label=_("Who"), help_text=NEW_PEOPLE_HELP)
    action = Picker("action", label=_("Action or role"))
    target = Picker(
        "target",
        label=_("On what"),
        help_text=_("One object, a group of objects, or all of a kind."),
    )
    scope = Picker(
        "scope",
        required=False,
        label=_("Within"),
        help_text=_("The rule reaches nothing outside. If empty, that of the group or object."),
    )
    description = forms.CharField(label=_("Why"), required=False, widget=AdminTextInputWidget)
    starts_at = _optional_time_field(_("From"))
    expires_at = _optional_time_field(_("Until"))
    # It cannot be called "fields", because every form has an attribute of that name.
    only_fields = forms.CharField(
        label=_("Only these fields"),
        help_text=_("Field names, with commas between."),
        required=False,
        widget=AdminTextInputWidget,
    )
    conditions = _optional_json_field(
        _("Conditions"), _('Such as [{"less_than": {"resource::amount": [1000]}}]')
    )
    priority = forms.IntegerField(
        label=_("Priority"), required=False, help_text=_("The highest decides. The default is 0.")
    )

    class Meta:
        model = RoleAccess
        fields = ()

    def stored_value(self, name: str) -> object:
        rule = self.instance
        if name == "action":
            return rule.role or rule.action
        if name == "only_fields":
            return ", ".join(map(str, rule.fields))
        if name == "conditions":
            return rule.conditions or None  # an empty box, rather than "[]"
        return super().stored_value(name)

    # Saving validates fields and conditions too. Doing it here puts each error beside its field.

    def clean_only_fields(self) -> list[str]:
        names = self.cleaned_data["only_fields"].replace(",", " ").split()
        with _refusals_as_form_errors():
            return stored_fields(names, self._target_config(), self._chosen_action())

    def clean_conditions(self) -> object:
        conditions = self.cleaned_data["conditions"]
        if conditions is None:
            conditions = []
        with _refusals_as_form_errors():
            return stored_conditions(conditions, self._target_config(), self._chosen_action())

    def _target_config(self) -> ModelConfig | None:
        """The config of the chosen model or object. None if the rule can cover any model."""
        target = self.cleaned_data.get("target")
        target_class = target if isinstance(target, type) else type(target)
        if issubclass(target_class, Model):
            return get_model_config(target_class)
        return None

    def _chosen_action(self) -> str:
        """Empty if a role was chosen, or nothing valid."""
        action = self.cleaned_data.get("action")
        return action if isinstance(action, str) else ""

    def write(self, row: RoleAccess, values: CleanedValues) -> None:
        rule_values = dict(values)
        rule_values["fields"] = values["only_fields"]
        rule_values["priority"] = values["priority"] or 0
        saving.save_rule(row, rule_values, self.manager)
