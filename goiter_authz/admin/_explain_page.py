"""The Explain page: may this user do this action on this object, and why?"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

from django import forms
from django.core.exceptions import PermissionDenied
from django.db.models import Model
from django.http import HttpRequest
from django.template.response import TemplateResponse
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.registry import is_registered
from goiter_authz._core.rule import Rule
from goiter_authz._core.rule_origins import BuiltIn, Ownership
from goiter_authz._core.seats import SeatOrigin
from goiter_authz._core.wording import display_name
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.explain import Decision, Disclosure, explain_verdict
from goiter_authz._engine.wording.reader_names import ReaderNames
from goiter_authz._guards.field_access import may_read_on_row
from goiter_authz._policy_editor.identifiers import identifier_of
from goiter_authz._policy_editor.visibility import managed_policy_rows, manages_root
from goiter_authz.admin._page_helpers import AnyModelAdmin, render_admin_page
from goiter_authz.admin._pickers import Picker, prepare_pickers
from goiter_authz.models import Group, RoleAccess
from goiter_authz.models._references import fetch_row, hidden_name


class ExplainForm(forms.Form):
    user = Picker("user", label=_("User"))
    action = Picker("word", label=_("Action"))
    target = Picker("subject", label=_("Object"))
    scope = Picker(
        "scope", required=False, label=_("Within"), help_text=_("For all objects of a kind.")
    )

    def clean_action(self) -> str:
        action = self.cleaned_data["action"]
        if action == ALL_ACTIONS:
            raise forms.ValidationError(_("Choose one action."))
        return identifier_of(action)


@dataclass(frozen=True)
class Answer:
    """The ``answer`` variable of explain.html."""

    allowed: bool
    headline: str
    lines: list[str]
    paths: list[tuple[str, list[str]]]  # each has a heading, and the names of its steps
    rule: RoleAccess | None  # the deciding rule, if the manager may open it


def explain_view(model_admin: AnyModelAdmin, request: HttpRequest) -> TemplateResponse:
    if not model_admin.has_module_permission(request):
        raise PermissionDenied

    # A link may fill in a part of the form. It becomes a question once it has an action.
    submitted = request.GET if "action" in request.GET else None
    form = ExplainForm(submitted, initial=request.GET.dict())
    prepare_pickers(form, request, model_admin.admin_site)

    answer = None
    if form.is_valid():
        manager = AccessorContext(request.user)
        if _may_ask(manager, form):
            answer = _answer(manager, form)
        else:
            form.add_error("scope", gettext("Choose a scope that you manage."))

    variables = {"title": gettext("Explain access"), "form": form, "answer": answer}
    return render_admin_page(model_admin, request, "admin/goiter_authz/explain.html", variables)


def _may_ask(manager: AccessorContext, form: ExplainForm) -> bool:
    """Does the question stay within what the manager manages?

    The pickers accept an object, as target or as scope, only if it is managed. A question that
    names no object is about every tenant.
    """
    target = form.cleaned_data["target"]
    scope = form.cleaned_data["scope"]
    if isinstance(target, Model) or isinstance(scope, Model):
        return True
    return manages_root(manager)


def _answer(manager: AccessorContext, form: ExplainForm) -> Answer:
    user = form.cleaned_data["user"]
    action = form.cleaned_data["action"]
    target = form.cleaned_data["target"]
    scope = form.cleaned_data["scope"]

    disclosure = _ManagerDisclosure(manager)
    context = AccessorContext(user)
    verdict = evaluate(context, action, target, scope)
    decision = explain_verdict(context, verdict, action, target, scope, disclosure)

    headline, *lines = decision._lines
    target_name = disclosure.name(target) if isinstance(target, Model) else display_name(target)
    drawn_paths = []
    for heading, start, path in (
        (gettext("From the user to the rule"), [display_name(user)], decision.group_path),
        (gettext("From the object to the rule"), [target_name], decision.target_path),
        (gettext("From the object to the rule's scope"), [], decision.scope_path),
    ):
        if not path:
            continue
        steps = [disclosure.name(step) for step in path]
        drawn_paths.append((heading, [*start, *steps]))
        # The page draws this path, so drop the sentence that spells it out.
        path_in_words = " -> ".join(steps)
        lines = [line for line in lines if not line.endswith(f": {path_in_words}.")]

    return Answer(decision.allowed, headline, lines, drawn_paths, _visible_rule(manager, decision))


class _ManagerDisclosure(Disclosure):
    """Tells a manager only of the rules that they manage, and the rows that they may see."""

    def __init__(self, manager: AccessorContext) -> None:
        self._manager = manager
        self._names = ReaderNames(manager)

    def name(self, row: Model) -> str:
        name = self._names.name(row)
        if name == hidden_name(Group):
            return gettext("a group elsewhere")  # as in the diagram on a group's page
        return name

    def shows_rule(self, rule: Rule) -> bool:
        if isinstance(rule.origin, Ownership | BuiltIn):
            return True  # nobody wrote these
        if isinstance(rule.origin, SeatOrigin):
            scope = fetch_row(rule.origin.seats.scope)
            return evaluate(self._manager, MANAGE_ACCESS, scope).allowed
        if rule.stored_id is None:
            return manages_root(self._manager)  # it is in a file, in code, or a Django permission
        return managed_policy_rows(self._manager, RoleAccess).filter(pk=rule.stored_id).exists()

    def shows_user_field(self, user: object, name: str) -> bool:
        if not isinstance(user, Model) or user == self._manager.accessor:
            return True
        if not is_registered(type(user)):
            return manages_root(self._manager)  # no rule says who may view a user
        return may_read_on_row(self._manager, user, [name])

    def shows_django_permissions(self) -> bool:
        return manages_root(self._manager)  # they belong to no tenant

    def sentence(self, row: RoleAccess) -> str:
        row = copy(row)
        self._names.prepare([row])
        return str(row)


def _visible_rule(manager: AccessorContext, decision: Decision) -> RoleAccess | None:
    if decision.rule is None:
        return None
    return managed_policy_rows(manager, RoleAccess).filter(pk=decision.rule.pk).first()
