"""Guards the actions that a host's list page runs on the selected rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from django.contrib import messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.core.exceptions import ValidationError
from django.forms import ModelChoiceField
from django.http import HttpRequest, HttpResponseRedirect
from django.utils.translation import gettext as _

from goiter_authz import authz
from goiter_authz._core.actions import CHANGE, DELETE, VIEW
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.refusals import announce_refusal
from goiter_authz._guards.form_choices import guard_choices
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.standard_actions import own_actions, plain_actions
from goiter_authz._guards.type_aliases import AnyModelAdmin, AnyQuerySet
from goiter_authz._tenancy.url_lookups import not_found_as_404
from goiter_authz.admin._page_writes import page_writes_of, run_guarded
from goiter_authz.models._references import unfiltered

_DELETE_SELECTED = "delete_selected"


class BulkActionGuard:
    """Offers an admin action if some row allows it, and runs it if every selected row does."""

    def __init__(self, model_admin: AnyModelAdmin) -> None:
        self.model_admin = model_admin

    def install(self) -> None:
        wrap_method(self.model_admin, "get_actions", self._get_actions)
        wrap_method(self.model_admin, "response_action", self._response_action)
        wrap_method(self.model_admin, "changelist_view", self._changelist_view)

    def _sufficient_actions(self, name: str, admin_action: Any) -> list[str]:
        """Return the actions of which an admin action needs any one."""
        declared = self._declared_actions(name, admin_action)
        if declared:
            return declared
        return [DELETE if name == _DELETE_SELECTED else CHANGE]

    def _declared_actions(self, name: str, admin_action: Any) -> list[str]:
        declared_actions: dict[str, str] = getattr(self.model_admin, "authz_actions", {})
        if name in declared_actions:
            return [declared_actions[name]]
        # Django describes an admin action by a tuple or by an object, depending on its version.
        function = admin_action[0] if isinstance(admin_action, tuple) else admin_action.func
        return list(getattr(function, "allowed_permissions", ()))

    def _get_actions(
        self,
        original: Callable[..., dict[str, object]],
        request: HttpRequest,
        *args: Any,
        **kwargs: Any,
    ) -> dict[str, object]:
        model = self.model_admin.model
        offered = {}
        for name, admin_action in original(request, *args, **kwargs).items():
            actions = self._sufficient_actions(name, admin_action)
            if any(authz.can_any(request.user, action, model) for action in actions):
                offered[name] = admin_action
        return offered

    def _response_action(
        self,
        original: Callable[..., object],
        request: HttpRequest,
        queryset: AnyQuerySet,
        *args: Any,
        **kwargs: Any,
    ) -> object:
        run = partial(self._run_action, original, request, queryset, *args, **kwargs)
        return run_guarded(request, self.model_admin.model, run)

    def _run_action(
        self,
        original: Callable[..., object],
        request: HttpRequest,
        queryset: AnyQuerySet,
        *args: Any,
        **kwargs: Any,
    ) -> object:
        model = self.model_admin.model
        page = page_writes_of(request)
        page.answer_refusal = partial(self._answer_refusal, request)
        self._require_offered_choices(request)
        selected = _selected_rows(request, queryset)
        offered = self.model_admin.get_actions(request, *args, **kwargs)
        # Django refuses any other name.
        names = [name for name in _posted_action_names(request) if name in offered]
        has_hidden_fields = not self._is_allowed_on_all(request, [VIEW], selected)

        for name in names:
            actions = self._sufficient_actions(name, offered[name])
            if not self._is_allowed_on_all(request, actions, selected):
                raise self._refusal(request, name)
            if has_hidden_fields and not self._is_declared_as_write(name, offered[name]):
                raise self._refusal(request, name)
        if len(names) == 1:  # of several, one could borrow the rights of another
            actions = self._sufficient_actions(names[0], offered[names[0]])
            page.write_guard.accept_actions(model, own_actions(model, actions))

        response = original(request, selected, *args, **kwargs)
        has_content = response is not None and not isinstance(response, HttpResponseRedirect)
        # The page that confirms a deletion has a guard of its own.
        if has_hidden_fields and has_content and names != [_DELETE_SELECTED]:
            raise self._refusal(request, VIEW)
        return response

    def _changelist_view(
        self, original: Callable[..., object], request: HttpRequest, *args: Any, **kwargs: Any
    ) -> object:
        response = original(request, *args, **kwargs)
        form = (getattr(response, "context_data", None) or {}).get("action_form")
        if form is not None:
            guard_choices(AccessorContext(request.user), form, self.model_admin.model)
        return response

    def _require_offered_choices(self, request: HttpRequest) -> None:
        """An ``action_form`` can have fields of its own, such as a team to assign the rows to."""
        form = self.model_admin.action_form(request.POST)
        guard_choices(AccessorContext(request.user), form, self.model_admin.model)
        for name, field in form.fields.items():
            if isinstance(field, ModelChoiceField) and form[name].data:
                try:
                    field.clean(form[name].data)
                except ValidationError as error:
                    raise authz.AccessDenied(error.messages[0]) from None

    def _is_declared_as_write(self, name: str, admin_action: object) -> bool:
        actions = plain_actions(self.model_admin.model, self._declared_actions(name, admin_action))
        return bool(actions) and VIEW not in actions

    def _refusal(self, request: HttpRequest, action: str) -> authz.AccessDenied:
        announce_refusal(request.user, action, self.model_admin.model)
        text = _("Nothing was done, since you may not do this to all of the selected rows.")
        return authz.AccessDenied(text)

    def _answer_refusal(self, request: HttpRequest, text: str) -> HttpResponseRedirect:
        self.model_admin.message_user(request, text, messages.ERROR)
        return HttpResponseRedirect(request.get_full_path())

    def _is_allowed_on_all(
        self, request: HttpRequest, actions: list[str], selected: AnyQuerySet
    ) -> bool:
        """Is one of the actions allowed on each selected row, with all its fields?"""
        model = self.model_admin.model
        allowed = unfiltered(model).none()
        for action in actions:
            allowed |= authz.permitted(request.user, action, unfiltered(model))
        return not selected.exclude(pk__in=allowed.values("pk")).exists()


def _selected_rows(request: HttpRequest, queryset: AnyQuerySet) -> AnyQuerySet:
    keys = request.POST.getlist(ACTION_CHECKBOX_NAME)
    selects_all = request.POST.get("select_across", "0").lower() not in ("0", "false", "")
    with not_found_as_404(keys):
        return queryset if selects_all else queryset.filter(pk__in=keys)


def _posted_action_names(request: HttpRequest) -> set[str]:
    """The page can have several action menus. Check them all, whichever Django will run."""
    names: set[str] = set()
    for key in request.POST:
        if key.endswith("action"):
            names.update(request.POST.getlist(key))
    return names
