"""Guards the actions that a host's list page runs on the selected rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from django.contrib import messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.http import HttpRequest, HttpResponseRedirect
from django.utils.translation import gettext as _

from goiter_authz import authz
from goiter_authz._core.actions import CHANGE, DELETE
from goiter_authz._engine.refusals import announce_refusal
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.type_aliases import AnyModelAdmin, AnyQuerySet
from goiter_authz._tenancy.url_lookups import not_found_as_404
from goiter_authz.models._references import unfiltered


class BulkActionGuard:
    """Offers an admin action if some row allows it, and runs it if every selected row does."""

    def __init__(self, model_admin: AnyModelAdmin) -> None:
        self.model_admin = model_admin

    def install(self) -> None:
        wrap_method(self.model_admin, "get_actions", self._get_actions)
        wrap_method(self.model_admin, "response_action", self._response_action)

    def _sufficient_actions(self, name: str, admin_action: Any) -> list[str]:
        """Return the actions of which an admin action needs any one."""
        declared_actions: dict[str, str] = getattr(self.model_admin, "authz_actions", {})
        if name in declared_actions:
            return [declared_actions[name]]
        # Django describes an admin action by a tuple or by an object, depending on its version.
        function = admin_action[0] if isinstance(admin_action, tuple) else admin_action.func
        permissions = list(getattr(function, "allowed_permissions", ()))
        if permissions:
            return permissions
        return [DELETE if name == "delete_selected" else CHANGE]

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
        selected = _selected_rows(request, queryset)
        offered = self.model_admin.get_actions(request, *args, **kwargs)
        for name in _posted_action_names(request):
            if name not in offered:
                continue  # Django refuses it
            actions = self._sufficient_actions(name, offered[name])
            if not self._is_allowed_on_all(request, actions, selected):
                announce_refusal(request.user, name, self.model_admin.model)
                text = _("Nothing was done, since you may not do this to all of the selected rows.")
                self.model_admin.message_user(request, text, messages.ERROR)
                return HttpResponseRedirect(request.get_full_path())
        return original(request, selected, *args, **kwargs)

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
