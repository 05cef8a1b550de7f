"""The forms of the policy. Each writes as its last step of validation, so a refusal is an error."""

from contextlib import suppress
from copy import copy
from typing import Any

from django import forms
from django.contrib.admin.widgets import AdminSplitDateTime, AdminTextInputWidget
from django.core.exceptions import ObjectDoesNotExist
from django.db import transaction
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.registry import get_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._languages import rule_terms as terms
from goiter_authz._policy_editor import saving as drafts
from goiter_authz._policy_editor import visibility as visible
from goiter_authz._policy_editor.identifiers import identifier_of
from goiter_authz.admin._pickers import Picker
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._base import MAX_NAME_LENGTH
from goiter_authz.models._references import policy_database
from goiter_authz.models._role_access import ALLOW, DENY

_NEW_PEOPLE = _("Search by name. For someone new, type their exact username or email address.")


def _moment(label: Any, help_text: Any = "") -> forms.Field:
    return forms.SplitDateTimeField(
        label=label, help_text=help_text, required=False, widget=AdminSplitDateTime
    )


def _name() -> forms.Field:
    return forms.CharField(label=_("Name"), max_length=MAX_NAME_LENGTH, widget=AdminTextInputWidget)


def _json(label: Any, help_text: Any) -> forms.Field:
    widget = forms.Textarea({"rows": 4, "class": "vLargeTextField"})
    return forms.JSONField(label=label, help_text=help_text, required=False, widget=widget)


def prepare_pickers(form: Any, request: Any, site: Any) -> None:
    accessor_context = AccessorContext(request.user)
    for name, field in form.fields.items():
        if isinstance(field, Picker):
            initial = form.initial.get(name)
            is_stored = getattr(getattr(form, "instance", None), "pk", None)
            field.prepare(accessor_context, site, initial if is_stored else None)
            if isinstance(initial, type):  # a form would call it
                form.initial[name] = identifier_of(initial)


class PolicyForm(forms.ModelForm):  # type: ignore[type-arg]
    request: Any
    site: Any

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.by, self.accessor_context = self.request.user, AccessorContext(self.request.user)
        for name in self.fields if self.instance.pk else ():
            with suppress(ObjectDoesNotExist):
                self.initial[name] = self.stored(name)
        prepare_pickers(self, self.request, self.site)

    def stored(self, name: str) -> Any:
        return getattr(self.instance, name, None)

    def clean(self) -> None:
        if self.errors:
            return
        row = copy(self.instance)
        try:
            with transaction.atomic(using=policy_database()):
                self.write(row, self.cleaned_data)
        except PolicyError as error:
            raise forms.ValidationError(str(error).splitlines()) from None
        self.instance = type(row).objects.using(policy_database()).get(pk=row.pk)

    def write(self, row: Any, values: dict[str, Any]) -> None:
        raise NotImplementedError

    def _post_clean(self) -> None:
        """The row is stored already, and none of these fields is to be copied onto it."""


class _NamedForm(PolicyForm):
    name = _name()
    scope = Picker(
        "scope", label=_("Scope"), help_text=_("Where it belongs. This cannot be changed later.")
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.fields["scope"].disabled = bool(self.instance.pk)

    def stored(self, name: str) -> Any:
        if name in ("part_of", "included"):
            return list(visible.links(self.accessor_context, self.instance))
        return super().stored(name)

    def save_named(self, row: Any, link: str, **content: Any) -> None:
        values = self.cleaned_data
        if row.pk is None or {"name", *content} & set(self.changed_data):
            row.scope, row.name = values["scope"], values["name"]
            vars(row).update(content)
            row.save(by=self.by)
        drafts.set_links(row, self.initial[link] if self.instance.pk else (), values[link], self.by)


class GroupForm(_NamedForm):
    part_of = Picker(
        "group",
        many=True,
        required=False,
        label=_("Part of"),
        help_text=_("Every member of this group is a member of these groups too."),
    )
    new_members = Picker(
        "member", many=True, required=False, label=_("Add members"), help_text=_NEW_PEOPLE
    )
    metadata = _json(_("Metadata"), _("JSON, for your own use."))

    class Meta:
        model = Group
        fields = ()

    def write(self, row: Any, values: dict[str, Any]) -> None:
        self.save_named(row, "part_of", metadata=values["metadata"] or {})
        if values["new_members"]:
            row.add(*values["new_members"], by=self.by)


class RoleForm(_NamedForm):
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

    def write(self, row: Any, values: dict[str, Any]) -> None:
        self.save_named(row, "included", actions=values["actions"])


class MemberForm(PolicyForm):
    group = Picker("group", label=_("Group"))
    member = Picker("member", label=_("Member"), help_text=_NEW_PEOPLE)
    expires_at = _moment(_("Until"), _("Leave it empty for no end."))

    class Meta:
        model = GroupMember
        fields = ()

    def write(self, row: Any, values: dict[str, Any]) -> None:
        row.group, row.member, row.expires_at = (values[name] for name in self.fields)
        row.save(by=self.by)


class RuleForm(PolicyForm):
    effect = forms.ChoiceField(label=_("Effect"), choices=[(ALLOW, _("Allow")), (DENY, _("Deny"))])
    accessor = Picker("accessor", label=_("Who"), help_text=_NEW_PEOPLE)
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
    starts_at = _moment(_("From"))
    expires_at = _moment(_("Until"))
    # Not "fields", which every form has.
    only_fields = forms.CharField(
        label=_("Only these fields"),
        help_text=_("Field names, with commas between."),
        required=False,
        widget=AdminTextInputWidget,
    )
    conditions = _json(_("Conditions"), _('Such as [{"less_than": {"resource::amount": [1000]}}]'))
    priority = forms.IntegerField(
        label=_("Priority"), required=False, help_text=_("The highest decides. The default is 0.")
    )

    class Meta:
        model = RoleAccess
        fields = ()

    def stored(self, name: str) -> Any:
        rule = self.instance
        special = {
            "action": rule.role or rule.action,
            "only_fields": ", ".join(map(str, rule.fields)),
            "conditions": rule.conditions or None,
        }
        return special[name] if name in special else super().stored(name)

    def _term(self, check: Any, value: Any) -> Any:
        """Checked here, so that its error stands beside its field."""
        target, action = self.cleaned_data.get("target"), self.cleaned_data.get("action")
        model = target if isinstance(target, type) else type(target)
        config = get_model_config(model) if hasattr(model, "_meta") else None
        try:
            return check(value, config, action if isinstance(action, str) else "")
        except PolicyError as error:
            raise forms.ValidationError(str(error).splitlines()) from None

    def clean_conditions(self) -> Any:
        value = self.cleaned_data["conditions"]
        return self._term(terms.stored_conditions, [] if value is None else value)

    def clean_only_fields(self) -> Any:
        return self._term(
            terms.stored_fields, self.cleaned_data["only_fields"].replace(",", " ").split()
        )

    def write(self, row: Any, values: dict[str, Any]) -> None:
        more = {"fields": values["only_fields"], "priority": values["priority"] or 0}
        drafts.save_rule(row, values | more, self.by)


class ShareForm(forms.Form):
    accessor = Picker("accessor", label=_("Who"), help_text=_NEW_PEOPLE)
    actions = Picker("action", many=True, label=_("May"))
    expires_at = forms.DateTimeField(
        label=_("Until"), required=False, widget=forms.DateTimeInput({"type": "datetime-local"})
    )


class ExplainForm(forms.Form):
    user = Picker("user", label=_("User"))
    action = Picker("word", label=_("Action"))
    target = Picker("subject", label=_("Object"))
    scope = Picker(
        "scope", required=False, label=_("Within"), help_text=_("For all objects of a kind.")
    )

    def clean_action(self) -> str:
        if self.cleaned_data["action"] == "*":
            raise forms.ValidationError(_("Choose one action."))
        return identifier_of(self.cleaned_data["action"])
