"""The Explain page: may this user do this action on this object, and why?"""

from __future__ import annotations

from dataclasses import dataclass

from django import forms
from django.core.exceptions import PermissionDenied
from django.db.models import Model
from django.http import HttpRequest
from django.template.response import TemplateResponse
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.wording import display_name
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.explain import Decision, explain_verdict
from goiter_authz._policy_editor.identifiers import identifier_of
from goiter_authz._policy_editor.visibility import managed_policy_rows, manages_root
from goiter_authz.admin._page_helpers import AnyModelAdmin, render_admin_page
from goiter_authz.admin._pickers import Picker, prepare_pickers
from goiter_authz.models import Group, RoleAccess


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

    def name_of(step: Model) -> str:
        return _name_shown_to(manager, step)

    context = AccessorContext(user)
    verdict = evaluate(context, action, target, scope)
    decision = explain_verdict(context, verdict, action, target, scope, name_of)

    headline, *lines = decision._lines
    drawn_paths = []
    for heading, start, path in (
        (gettext("From the user to the rule"), [user], decision.group_path),
        (gettext("From the object to the rule"), [target], decision.target_path),
        (gettext("From the object to the rule's scope"), [], decision.scope_path),
    ):
        if not path:
            continue
        drawn_paths.append((heading, [name_of(step) for step in (*start, *path)]))
        # The page draws this path, so drop the sentence that spells it out.
        path_in_words = " -> ".join(name_of(step) for step in path)
        lines = [line for line in lines if not line.endswith(f": {path_in_words}.")]

    return Answer(decision.allowed, headline, lines, drawn_paths, _visible_rule(manager, decision))


def _name_shown_to(manager: AccessorContext, step: Model) -> str:
    """Name a step of a path. The path to a rule at ROOT can cross another tenant's groups."""
    is_scoped_group = isinstance(step, Group) and step.scope_type_id is not None
    if is_scoped_group and not managed_policy_rows(manager, Group).filter(pk=step.pk).exists():
        return gettext("a group elsewhere")
    return display_name(step)


def _visible_rule(manager: AccessorContext, decision: Decision) -> RoleAccess | None:
    if decision.rule is None:
        return None
    return managed_policy_rows(manager, RoleAccess).filter(pk=decision.rule.pk).first()
