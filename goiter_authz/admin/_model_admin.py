"""The mixin for the admin of a registered model."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from django.contrib import admin
from django.db.models import Model
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern, path
from mptt.admin import DraggableMPTTAdmin

from goiter_authz import authz
from goiter_authz._core.actions import ADD, CHANGE, DELETE, MANAGE_ACCESS, VIEW
from goiter_authz._core.block_value import BlockValue
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._guards.method_wrapping import classes_before, wrap_method
from goiter_authz._guards.object_access import narrow_queryset
from goiter_authz._guards.row_names import real_row
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz.admin._access_page import access_view
from goiter_authz.admin._after_save import respond_to_save
from goiter_authz.admin._bulk_actions import BulkActionGuard
from goiter_authz.admin._change_form import ChangeFormGuard
from goiter_authz.admin._changelist import ChangelistGuard, is_readable_on_list
from goiter_authz.admin._deletion import get_deleted_objects
from goiter_authz.admin._history import HistoryGuard
from goiter_authz.admin._import_export import guard_import_export
from goiter_authz.admin._inlines import get_inline_instances
from goiter_authz.admin._page_writes import run_stock_page
from goiter_authz.admin._row_names import guard_row_names, printable_for
from goiter_authz.admin._site_guard import guard_site
from goiter_authz.admin._url_guard import UrlGuard, shows_whole_rows_only
from goiter_authz.models import RoleAccess

if TYPE_CHECKING:
    _ModelAdminBase = admin.ModelAdmin[Any]
else:
    _ModelAdminBase = object

# The admin whose get_queryset() is running, and will be narrowed when it returns.
_building_queryset = BlockValue[object]("admin_building_queryset")


class AuthzAdminMixin(_ModelAdminBase):
    """Scoped lists, rights by object and by field, and an Access page for each object."""

    change_form_template = "admin/goiter_authz/guarded_form.html"
    authz_actions: dict[str, str] = {}
    """What each admin action needs. By default its ``permissions``, or else ``change``."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if admin.ModelAdmin in classes_before(AuthzAdminMixin, cls):
            raise TypeError(f"List AuthzAdminMixin before ModelAdmin in {cls.__name__}.")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        wrap_method(self, "get_queryset", partial(_get_queryset, self))
        wrap_method(self, "get_inline_instances", get_inline_instances)
        wrap_method(self, "get_deleted_objects", get_deleted_objects)
        guard_row_names(self)
        ChangelistGuard(self).install()
        ChangeFormGuard(self).install()
        BulkActionGuard(self).install()
        HistoryGuard(self).install()
        guard_import_export(self)
        for name in ("response_add", "response_change"):
            wrap_method(self, name, partial(respond_to_save, self))
        # Another admin, such as a polymorphic parent, can call these without going by their URLs.
        for name in ("changelist_view", "changeform_view", "delete_view"):
            wrap_method(self, name, partial(_run_page, self.model))
        wrap_method(self, "get_urls", UrlGuard(self).get_urls)
        guard_site(self.admin_site)

    def get_queryset(self, request: HttpRequest) -> AnyQuerySet:
        """A view that calls ``super().get_queryset()`` goes past the wrapper on the instance."""
        queryset = super().get_queryset(request)
        if _building_queryset.get() is self:
            return queryset
        return _narrow(request, queryset)

    def _is_allowed(self, request: HttpRequest, action: str, obj: Model | None = None) -> bool:
        """Some row, or some field of the row, is enough. The pages narrow the rest."""
        if obj is None:
            return authz.can_any(request.user, action, self.model)
        return authz.can(request.user, action, real_row(obj), fields=ANY_FIELD)

    def has_view_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self._is_allowed(request, VIEW, obj)

    def has_add_permission(self, request: HttpRequest) -> bool:
        return self._is_allowed(request, ADD)

    def has_change_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self._is_allowed(request, CHANGE, obj)

    def has_delete_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self._is_allowed(request, DELETE, obj)

    def has_module_permission(self, request: HttpRequest) -> bool:
        return self._is_allowed(request, VIEW) or self._is_allowed(request, ADD)

    def get_search_fields(self, request: HttpRequest) -> list[str]:
        search_fields = super().get_search_fields(request)
        return [name for name in search_fields if is_readable_on_list(self, request, name)]

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any
    ) -> HttpResponse:
        obj = real_row(context["original"])
        context["manages_access"] = False  # whether to link to the Access page
        if obj is not None and self.admin_site.is_registered(RoleAccess):
            context["manages_access"] = authz.can(request.user, MANAGE_ACCESS, obj)
        return super().render_change_form(request, context, *args, **kwargs)

    # Only Django's own code gets a stand-in here. An override, which may save, has the row.

    def response_add(
        self, request: HttpRequest, obj: Model, *args: Any, **kwargs: Any
    ) -> HttpResponse:
        return super().response_add(request, printable_for(request, obj), *args, **kwargs)

    def response_change(self, request: HttpRequest, obj: Model) -> HttpResponse:
        return super().response_change(request, printable_for(request, obj))

    def get_urls(self) -> list[URLPattern]:
        view = self.admin_site.admin_view(partial(access_view, self))
        name = f"{self.opts.app_label}_{self.opts.model_name}_access"
        return [path("<path:object_id>/access/", view, name=name), *super().get_urls()]


def _get_queryset(
    model_admin: object, original: Callable[[HttpRequest], AnyQuerySet], request: HttpRequest
) -> AnyQuerySet:
    """Every page finds its rows here, so a hidden row reads as one that does not exist."""
    with _building_queryset.set_for_block(model_admin):
        queryset = original(request)
    return _narrow(request, queryset)


def _narrow(request: HttpRequest, queryset: AnyQuerySet) -> AnyQuerySet:
    fields = () if shows_whole_rows_only(request) else ANY_FIELD
    return narrow_queryset(request, queryset, {VIEW: fields})


def _run_page(
    model: type[Model],
    original: Callable[..., object],
    /,
    request: HttpRequest,
    *args: Any,
    **kwargs: Any,
) -> object:
    return run_stock_page(request, model, partial(original, request, *args, **kwargs))


class NestedScopeAdmin(AuthzAdminMixin, DraggableMPTTAdmin):  # type: ignore[misc]
    """mptt's draggable tree. A drag is a move, and needs ``add`` where it ends."""
