"""The Access page of one object: who can do what to it, by which rules, and a form to share it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from django import forms
from django.contrib import messages
from django.contrib.admin.utils import unquote
from django.db.models import Model, QuerySet
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from goiter_authz import authz
from goiter_authz._core.actions import ADD, MANAGE_ACCESS, VIEW, permissions_of_model
from goiter_authz._core.model_config import require_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.rules.loader import RuleLoader
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.wording.reader_names import ReaderNames
from goiter_authz._policy_editor import visibility
from goiter_authz._policy_editor.identifiers import identifier_of
from goiter_authz._policy_editor.visibility import managed_policy_rows
from goiter_authz._tenancy.url_lookups import not_found_as_404, row_or_404
from goiter_authz.admin._page_helpers import (
    MAX_ROWS_SHOWN,
    AnyModelAdmin,
    excerpt_of,
    render_admin_page,
)
from goiter_authz.admin._pickers import NEW_PEOPLE_HELP, Picker, prepare_pickers
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import ref_to


class ShareForm(forms.Form):
    accessor = Picker("accessor", label=_("Who"), help_text=NEW_PEOPLE_HELP)
    actions = Picker("action", many=True, label=_("May"))
    expires_at = forms.DateTimeField(
        label=_("Until"), required=False, widget=forms.DateTimeInput({"type": "datetime-local"})
    )


@dataclass(frozen=True)
class PermittedUsers:
    """One row of the table "Who can do what"."""

    action: str
    users: Sequence[Model] = ()
    others: int = 0  # how many more there are, hidden from this manager or past the limit
    unknown: bool = False  # whether the answer depends on code, and so cannot be listed


class AccessPage:
    """One request for the page. Only a manager of the object gets past the constructor."""

    def __init__(self, model_admin: AnyModelAdmin, request: HttpRequest, object_id: str) -> None:
        with not_found_as_404([object_id]):
            obj = model_admin.get_object(request, unquote(object_id))
        if obj is None:
            raise Http404
        authz.require(request.user, MANAGE_ACCESS, obj)

        self.model_admin = model_admin
        self.request = request
        self.obj: Model = obj
        self.config = require_model_config(type(obj))
        self.context = AccessorContext(request.user)

    def respond(self) -> HttpResponse:
        """Share or revoke, and redirect. If neither was asked or it failed, show the page."""
        request = self.request
        form = ShareForm(request.POST if "share" in request.POST else None)
        prepare_pickers(form, request, self.model_admin.admin_site)
        managed_rules = managed_policy_rows(self.context, RoleAccess)
        rule_ids = self._ids_of_rules_reaching_object()
        visible_rules = managed_rules.filter(pk__in=rule_ids)

        try:
            if form.is_valid():
                return self._share(form)
            if "revoke" in request.POST:
                return self._revoke(visible_rules)
        except authz.PolicyError as error:
            self.model_admin.message_user(request, str(error), messages.ERROR)

        names = ReaderNames(self.context)
        variables = {
            "title": gettext("Access to %s") % names.name(self.obj),
            "original": self.obj if names.may_name(self.obj) else None,
            "token": identifier_of(ref_to(self.obj)),  # for the links to the Explain page
            "form": form,
            "people": [self._permitted_users(action) for action in self._listed_actions()],
            "rules": excerpt_of(self.context, visible_rules),
            "elsewhere": len(rule_ids) - visible_rules.count(),
        }
        template_name = "admin/goiter_authz/access.html"
        return render_admin_page(self.model_admin, request, template_name, variables)

    def _share(self, form: ShareForm) -> HttpResponse:
        authz.grant(
            form.cleaned_data["accessor"],
            form.cleaned_data["actions"],
            self.obj,
            expires_at=form.cleaned_data["expires_at"],
            by=self.request.user,
        )
        return self._redirect_after_change()

    def _revoke(self, visible_rules: QuerySet[RoleAccess]) -> HttpResponse:
        rule = row_or_404(visible_rules, "pk", self.request.POST["revoke"])
        rule.delete(by=self.request.user)
        return self._redirect_after_change()

    def _redirect_after_change(self) -> HttpResponse:
        self.model_admin.message_user(self.request, gettext("Access was changed."))
        return HttpResponseRedirect(self.request.path)

    def _ids_of_rules_reaching_object(self) -> list[int]:
        """The stored rules that cover the object, whichever accessor they name."""
        key = ref_to(self.obj).key
        rules_by_key = RuleLoader(Snapshot()).for_objects(self.config, [key])
        return [rule.stored_id for rule in rules_by_key.get(key, ()) if rule.stored_id is not None]

    def _listed_actions(self) -> list[str]:
        """The model's own actions but "add", which means nothing on an object that exists."""
        declared = permissions_of_model(self.config).values()
        distinct_actions = dict.fromkeys([VIEW, *declared, MANAGE_ACCESS])
        return [action for action in distinct_actions if action != ADD]

    def _permitted_users(self, action: str) -> PermittedUsers:
        try:
            users = authz.who_can(action, self.obj)
        except authz.NotListable:
            return PermittedUsers(action, unknown=True)
        visible_users = users.filter(pk__in=visibility.visible_users(self.context))
        shown = list(visible_users.order_by("pk")[:MAX_ROWS_SHOWN])
        return PermittedUsers(action, shown, others=users.count() - len(shown))


def access_view(model_admin: AnyModelAdmin, request: HttpRequest, object_id: str) -> HttpResponse:
    return AccessPage(model_admin, request, object_id).respond()
