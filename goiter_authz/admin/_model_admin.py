"""The mixin for the admin of a registered model."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from django.contrib import admin, messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.contrib.admin.utils import flatten_fieldsets
from django.core.exceptions import ValidationError
from django.http import HttpResponse, HttpResponseRedirect
from django.urls import path
from django.utils.translation import gettext as _
from mptt.admin import DraggableMPTTAdmin

from goiter_authz import authz
from goiter_authz._core.actions import ADD, CHANGE, DELETE, MANAGE_ACCESS, VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._engine.refusals import announce_refusal
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.writes import write_guard as saving
from goiter_authz._tenancy.current_scope import request_scope_filter
from goiter_authz._tenancy.url_lookups import not_found_as_404
from goiter_authz.admin import _change_form as _editing
from goiter_authz.admin import _changelist, _inlines
from goiter_authz.admin import _explain_page as _pages
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import unfiltered

if TYPE_CHECKING:
    _Base = admin.ModelAdmin[Any]
else:
    _Base = object


class AuthzAdminMixin(_Base):
    """Scoped lists, rights by object and by field, and an Access page for each object."""

    change_form_template = "admin/goiter_authz/guarded_form.html"
    authz_actions: dict[str, str] = {}
    """What each admin action needs. By default its ``permissions``, or else ``change``."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if admin.ModelAdmin in cls.__mro__[: cls.__mro__.index(AuthzAdminMixin)]:
            raise TypeError(f"List AuthzAdminMixin before ModelAdmin in {cls.__name__}.")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        guards: dict[str, Callable[..., Any]] = {
            "get_queryset": self._queryset,
            "get_list_display": partial(_changelist.columns, self),
            "get_list_display_links": _changelist.links,
            "get_list_filter": partial(_changelist.readable, self),
            "lookup_allowed": partial(_changelist.lookup_allowed, self),
            "get_search_results": self._search,
            "get_changelist_instance": partial(_changelist.guarded, self),
            "get_changelist_form": self._list_form,
            "get_fieldsets": partial(_editing.fieldsets, self.model),
            "get_prepopulated_fields": self._prepopulated,
            "get_form": self._form,
            "get_inline_instances": _with_guards,
            "get_deleted_objects": _editing.deleted_objects,
            "get_actions": self._actions,
            "response_action": self._run_action,
            "changeform_view": self._changeform,
            "changelist_view": self._list_view,
            "history_view": self._history,
        }
        for name, guard in guards.items():
            wrap_method(self, name, guard)

    def _may(self, request: Any, action: str, obj: Any = None) -> bool:
        if obj is None:
            return authz.can_any(request.user, action, self.model)
        return authz.can(request.user, action, obj, fields=ANY_FIELD)

    def has_view_permission(self, request: Any, obj: Any = None) -> bool:
        return self._may(request, VIEW, obj)

    def has_add_permission(self, request: Any) -> bool:
        return self._may(request, ADD)

    def has_change_permission(self, request: Any, obj: Any = None) -> bool:
        return self._may(request, CHANGE, obj)

    def has_delete_permission(self, request: Any, obj: Any = None) -> bool:
        return self._may(request, DELETE, obj)

    def has_module_permission(self, request: Any) -> bool:
        return self._may(request, VIEW) or self._may(request, ADD)

    def _queryset(self, original: Any, request: Any) -> Any:
        found = authz.permitted(request.user, VIEW, original(request), fields=ANY_FIELD)
        return found.filter(request_scope_filter(request, self.model))

    def get_search_fields(self, request: Any) -> Any:
        found = super().get_search_fields(request)
        return [each for each in found if _changelist.is_readable(self, request, each)]

    def _search(self, original: Any, request: Any, queryset: Any, term: str) -> Any:
        if term and not all(
            _changelist.is_readable(self, request, f) for f in self.get_search_fields(request)
        ):
            return queryset.none(), False  # an override gave hidden fields back
        return original(request, queryset, term)

    def _form(self, original: Any, request: Any, obj: Any = None, *args: Any, **kwargs: Any) -> Any:
        """The form's own code may need a hidden field, so it stays, disabled and unshown."""
        unshown: list[Any] = []
        if (shown := kwargs.get("fields")) is not None:
            whole = flatten_fieldsets(type(self).get_fieldsets(self, request, obj))
            unshown = [name for name in whole if name not in shown]
            kwargs["fields"] = [*shown, *unshown]
        base = original(request, obj, *args, **kwargs)
        return _editing.guarded_form(request, base, is_main=True, unshown=unshown)

    def _prepopulated(self, original: Any, request: Any, obj: Any = None) -> Any:
        shown = set(flatten_fieldsets(self.get_fieldsets(request, obj)))
        return {k: v for k, v in original(request, obj).items() if shown >= {k, *v}}

    def _list_form(self, original: Any, request: Any, **kwargs: Any) -> Any:
        unshown = set(self.list_editable) - set(self.get_list_display(request))
        return _editing.guarded_form(request, original(request, **kwargs), unshown=unshown)

    def _needs(self, name: str, found: Any) -> list[str]:
        function = found[0] if isinstance(found, tuple) else found.func
        declared = [self.authz_actions[name]] if name in self.authz_actions else None
        fallback = [DELETE if name == "delete_selected" else CHANGE]
        return declared or list(getattr(function, "allowed_permissions", ())) or fallback

    def _actions(self, original: Any, request: Any, *args: Any, **kwargs: Any) -> Any:
        return {
            name: found
            for name, found in original(request, *args, **kwargs).items()
            if any(self._may(request, word) for word in self._needs(name, found))
        }

    def _run_action(
        self, original: Any, request: Any, queryset: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """An action runs only if it is allowed on every selected row, with all its fields."""
        keys = request.POST.getlist(ACTION_CHECKBOX_NAME)
        with not_found_as_404(keys):
            is_all = request.POST.get("select_across", "0").lower() not in ("0", "false", "")
            selected = queryset if is_all else queryset.filter(pk__in=keys)
        known = self.get_actions(request, *args, **kwargs)
        posted = {
            v for key in request.POST if key.endswith("action") for v in request.POST.getlist(key)
        }
        for name in posted & known.keys():
            allowed = unfiltered(self.model).none()
            for word in self._needs(name, known[name]):
                allowed |= authz.permitted(request.user, word, unfiltered(self.model))
            if selected.exclude(pk__in=allowed.values("pk")).exists():
                announce_refusal(request.user, name, self.model)
                text = _("Nothing was done, since you may not do this to all of the selected rows.")
                self.message_user(request, text, messages.ERROR)
                return HttpResponseRedirect(request.get_full_path())
        return original(request, selected, *args, **kwargs)

    def _changeform(self, original: Any, request: Any, *args: Any, **kwargs: Any) -> Any:
        if request.method != "POST":
            return original(request, *args, **kwargs)
        try:
            with saving.on_behalf_of(request, {self.model: ()}):
                return original(request, *args, **kwargs)
        except saving.Misplaced as error:
            request._authz_refusal = error
        except authz.AccessDenied:
            text = _("You may not save this here, or with this owner or these fields.")
            request._authz_refusal = ValidationError(text)
        # Once more, so that the form comes back with its input and the error.
        with saving.on_behalf_of(request, {self.model: ()}):
            return original(request, *args, **kwargs)

    def _list_view(self, original: Any, request: Any, *args: Any, **kwargs: Any) -> Any:
        is_drag = request.POST.get("cmd") == "move_node"
        if not is_drag and "_save" not in request.POST:
            return original(request, *args, **kwargs)
        try:
            with saving.on_behalf_of(request, {self.model: ()}) as writes:
                node = is_drag and self.get_object(request, request.POST.get("cut_item", ""))
                if node:
                    authz.require(
                        request.user, CHANGE, node, fields=[self.model._mptt_meta.parent_attr]
                    )
                    writes.cleared(node)
                return original(request, *args, **kwargs)
        except (saving.Misplaced, authz.AccessDenied) as error:
            list(messages.get_messages(request))  # drops the word of success
            self.message_user(request, getattr(error, "message", str(error)), messages.ERROR)
            return (
                HttpResponse("FAIL") if is_drag else HttpResponseRedirect(request.get_full_path())
            )

    def _history(
        self, original: Any, request: Any, object_id: str, *args: Any, **kwargs: Any
    ) -> Any:
        response = original(request, object_id, *args, **kwargs)
        if obj := getattr(response, "context_data", {}).get("object"):
            authz.require(request.user, VIEW, obj)  # it tells which fields changed, and when
        return response

    def render_change_form(self, request: Any, context: Any, *args: Any, **kwargs: Any) -> Any:
        obj = context["original"]
        has_page = obj and self.admin_site.is_registered(RoleAccess)
        context["manages_access"] = has_page and authz.can(request.user, MANAGE_ACCESS, obj)
        return super().render_change_form(request, context, *args, **kwargs)

    def get_urls(self) -> list[Any]:
        view = self.admin_site.admin_view(partial(_pages.access_view, self))
        name = f"{self.opts.app_label}_{self.opts.model_name}_access"
        return [path("<path:object_id>/access/", view, name=name), *super().get_urls()]


def _with_guards(original: Any, *args: Any, **kwargs: Any) -> list[Any]:
    """An inline that lacks the mixin still shows and changes no more than it may."""
    inlines = list(original(*args, **kwargs))
    for each in inlines:
        _inlines.guard_inline(each)
    return inlines


class NestedScopeAdmin(AuthzAdminMixin, DraggableMPTTAdmin):  # type: ignore[misc]
    """mptt's draggable tree. A drag is a move, and needs ``add`` where it ends."""
