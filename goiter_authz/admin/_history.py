"""Guards the history pages of a host's admin: Django's own, and django-simple-history's."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from django.contrib.admin.utils import unquote
from django.contrib.auth import get_user_model
from django.db.models import Model
from django.http import Http404, HttpRequest
from django.utils.translation import gettext as _

from goiter_authz import authz
from goiter_authz._core.actions import VIEW
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._guards.form_choices import unnamed_rows
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.object_access import is_allowed_or_unguarded
from goiter_authz._guards.read_guard import ReadGuard
from goiter_authz._guards.relations import related_model
from goiter_authz._guards.type_aliases import AnyModelAdmin, AnyQuerySet
from goiter_authz._tenancy.url_lookups import not_found_as_404
from goiter_authz.admin._columns import model_at_end, related_paths
from goiter_authz.admin._computed_columns import computes_nothing_hidden
from goiter_authz.admin._read_only_fields import leave_out_hidden_relations
from goiter_authz.models._references import unfiltered

# A LogEntry, or a historical record. Neither class can be imported unless its app is installed.
Entry: TypeAlias = Any


class HistoryGuard:
    """A history tells which fields changed, so it needs ``view`` on all of them."""

    def __init__(self, model_admin: AnyModelAdmin) -> None:
        self.model_admin = model_admin
        self.model: type[Model] = model_admin.model

    def install(self) -> None:
        model_admin = self.model_admin
        wrap_method(model_admin, "history_view", self._history_view)
        if hasattr(self.model._meta, "simple_history_manager_attribute"):
            wrap_method(model_admin, "get_history_queryset", self._get_history_queryset)
            wrap_method(model_admin, "get_history_list_display", self._get_history_list_display)
            wrap_method(model_admin, "set_history_delta_changes", self._set_history_delta_changes)
            wrap_method(model_admin, "history_form_view", self._history_form_view)
            wrap_method(model_admin, "render_history_view", self._render_history_view)

    def _history_view(
        self,
        original: Callable[..., object],
        request: HttpRequest,
        object_id: str,
        *args: Any,
        **kwargs: Any,
    ) -> object:
        context = AccessorContext(request.user)
        if context.forced_decision:
            return original(request, object_id, *args, **kwargs)
        obj = self.model_admin.get_object(request, unquote(object_id))
        if obj is None:
            raise Http404  # an add-on would go on to look among the deleted rows
        authz.require(request.user, VIEW, obj)

        response = original(request, object_id, *args, **kwargs)
        page_context = getattr(response, "context_data", None) or {}
        entries = list(page_context.get("action_list", ()))
        drop_full_names(context, entries)
        self._mask_users(context, entries, "user")
        for entry in entries:
            entry.change_message = _without_row_names(entry.change_message)
        return response

    def _mask_users(self, context: AccessorContext, entries: Sequence[Entry], name: str) -> None:
        """Put a nameless user on each entry that a hidden user made. Nothing is saved."""
        users = get_user_model()
        keys = [getattr(entry, f"{name}_id", None) for entry in entries]
        hidden = unnamed_rows(context, unfiltered(users).filter(pk__in=keys), self.model)
        hidden_keys = set(hidden.values_list("pk", flat=True))
        for entry, key in zip(entries, keys, strict=True):
            if key in hidden_keys:
                setattr(entry, name, users(**{str(users.USERNAME_FIELD): _("(not shown)")}))

    # django-simple-history

    def _get_history_queryset(
        self, original: Callable[..., AnyQuerySet], request: HttpRequest, *args: Any, **kwargs: Any
    ) -> AnyQuerySet:
        """The versions up to a deletion may be those of another row that had the same key."""
        versions = original(request, *args, **kwargs)
        if AccessorContext(request.user).forced_decision:
            return versions
        deletion = versions.filter(history_type="-").order_by("-history_date").first()
        if deletion is None:
            return versions
        return versions.filter(history_date__gt=deletion.history_date)

    def _get_history_list_display(
        self, original: Callable[..., Iterable[str]], request: HttpRequest
    ) -> list[str]:
        """A version can point at any row, so a column of related rows needs ``view`` on all."""
        columns = []
        for column in original(request):
            paths = related_paths(self.model, column, self.model_admin)
            models = [model_at_end(self.model, path[:-1]) for path in paths]
            guarded_models = [model for model in models if model and is_registered(model)]
            if all(authz.can(request.user, VIEW, model) for model in guarded_models):
                columns.append(column)
        return columns

    def _set_history_delta_changes(
        self,
        original: Callable[..., None],
        request: HttpRequest,
        versions: Sequence[Entry],
        foreign_keys_are_objs: bool = True,
    ) -> None:
        """Show keys in place of names if any version points at a hidden row."""
        context = AccessorContext(request.user)
        versions = list(versions)
        shows_names = foreign_keys_are_objs and not self._point_at_hidden_rows(context, versions)
        original(request, versions, foreign_keys_are_objs=shows_names)
        self._mask_users(context, versions, "history_user")

    def _point_at_hidden_rows(self, context: AccessorContext, versions: Sequence[Entry]) -> bool:
        if context.forced_decision:
            return False
        if any(getattr(version, "_history_m2m_fields", ()) for version in versions):
            return True  # the members of old versions are not looked up
        for field in self.model._meta.fields:
            if not field.is_relation:
                continue
            keys = [getattr(version, field.attname, None) for version in versions]
            lookup = {f"{field.target_field.name}__in": keys}  # type: ignore[attr-defined]
            rows = unfiltered(related_model(field)).filter(**lookup)
            if unnamed_rows(context, rows, self.model).exists():
                return True
        return False

    def _history_form_view(
        self,
        original: Callable[..., object],
        request: HttpRequest,
        object_id: str,
        version_id: str,
        *args: Any,
        **kwargs: Any,
    ) -> object:
        """Open only a version that the list of versions shows."""
        options: Any = self.model._meta
        model_admin: Any = self.model_admin
        history = getattr(self.model, options.simple_history_manager_attribute)
        with not_found_as_404([object_id, version_id]):
            versions = model_admin.get_history_queryset(
                request, history, options.pk.attname, object_id
            )
            if not versions.filter(history_id=version_id).exists():
                raise Http404
        return original(request, object_id, version_id, *args, **kwargs)

    def _render_history_view(
        self,
        original: Callable[..., object],
        request: HttpRequest,
        template: str,
        context: dict[str, Any],
        **kwargs: Any,
    ) -> object:
        leave_out_hidden_relations(request, context)
        read_guard = ReadGuard(AccessorContext(request.user), calls_methods=False)
        if "history_list_display" in context and not read_guard.context.forced_decision:
            versions = list(context.get("page_obj", context.get("historical_records", ())))
            context["history_list_display"] = [
                column
                for column in context["history_list_display"]
                if computes_nothing_hidden(read_guard, versions, column, self.model_admin)
            ]
        return original(request, template, context, **kwargs)


def drop_full_names(context: AccessorContext, entries: Sequence[Entry]) -> None:
    """Django prints a full name beside each username. That needs ``view`` on the user."""
    users = get_user_model()
    prefetch_objects(context, [entry.user for entry in entries])
    for entry in entries:
        if not is_allowed_or_unguarded(context, VIEW, entry.user):
            username = {str(users.USERNAME_FIELD): entry.user.get_username()}
            entry.user = users(pk=entry.user.pk, **username)


def _without_row_names(change_message: str) -> str:
    """Django logs the ``str()`` of each inline row, and no key by which it could be checked."""
    try:
        changes = json.loads(change_message)
    except ValueError:
        return change_message  # the application's own text
    if not isinstance(changes, list):
        return change_message
    for change in changes:
        if not isinstance(change, dict):
            continue
        for details in change.values():
            if isinstance(details, dict) and "object" in details:
                details["object"] = _("(not shown)")
    return json.dumps(changes)
