"""Keeps a host's list page off the fields and related rows that its reader may not see."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from django.contrib import messages
from django.contrib.admin.filters import AllValuesFieldListFilter, RelatedFieldListFilter
from django.contrib.admin.utils import get_model_from_relation
from django.contrib.admin.views.main import ChangeList
from django.db.models import Model
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.translation import gettext as _

from goiter_authz import authz
from goiter_authz._core.actions import CHANGE
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._guards.field_access import may_compare_on_list
from goiter_authz._guards.form_choices import unnamed_rows
from goiter_authz._guards.method_wrapping import wrap_method
from goiter_authz._guards.querysets import may_have_gained_rows, narrow_any
from goiter_authz._guards.read_guard import ReadGuard
from goiter_authz._guards.relation_choices import offered_choices
from goiter_authz._guards.row_names import with_printable_rows
from goiter_authz._guards.type_aliases import AnyModelAdmin, AnyModelForm, AnyQuerySet
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz.admin._change_form import guarded_form_class
from goiter_authz.admin._columns import may_print_on_list, related_paths
from goiter_authz.admin._computed_columns import NAMING_COLUMNS, guard_computed_columns
from goiter_authz.admin._custom_filters import guard_list_filter, guarded_search
from goiter_authz.admin._page_writes import page_writes_of
from goiter_authz.admin._row_names import printable_for
from goiter_authz.models._references import unfiltered

_SEARCH_PREFIXES = "^=@"


def is_readable_on_list(model_admin: AnyModelAdmin, request: HttpRequest, name: object) -> bool:
    """May a search field, a filter or a column's own value be read on every row of the list?

    Anything but a field's name, such as a callable, could be made of any field.
    """
    if name in NAMING_COLUMNS:
        return True
    context = AccessorContext(request.user)
    if context.forced_decision:
        return True
    lookup = name.lstrip(_SEARCH_PREFIXES) if isinstance(name, str) else ""

    def read() -> bool:
        return may_compare_on_list(context, model_admin.get_queryset(request), lookup.split("__"))

    cache_key = ("readable", context.answer_key, model_admin, lookup)
    return context.snapshot.cache.get_or_read(cache_key, read)


def _prints_no_hidden_row(model_admin: AnyModelAdmin, request: HttpRequest, column: object) -> bool:
    if column in NAMING_COLUMNS:
        return True
    context = AccessorContext(request.user)
    paths = related_paths(model_admin.model, column, model_admin)
    if not paths:
        return True

    def read() -> bool:
        return may_print_on_list(context, model_admin.get_queryset(request), paths)

    cache_key = ("printable", context.answer_key, model_admin, tuple(map(tuple, paths)))
    return context.snapshot.cache.get_or_read(cache_key, read)


class ChangelistGuard:
    """Guards a list page's columns, filters and search, and the edits that are made on it."""

    def __init__(self, model_admin: AnyModelAdmin) -> None:
        self.model_admin = model_admin

    def install(self) -> None:
        model_admin = self.model_admin
        wrap_method(model_admin, "get_list_display", self._get_list_display)
        wrap_method(model_admin, "get_list_display_links", self._get_list_display_links)
        wrap_method(model_admin, "get_list_filter", self._get_list_filter)
        wrap_method(model_admin, "lookup_allowed", self._lookup_allowed)
        wrap_method(model_admin, "to_field_allowed", self._to_field_allowed)
        wrap_method(model_admin, "get_search_results", self._get_search_results)
        wrap_method(model_admin, "get_changelist", self._get_changelist)
        wrap_method(model_admin, "get_changelist_instance", self._get_changelist_instance)
        wrap_method(model_admin, "get_changelist_form", self._get_changelist_form)
        wrap_method(model_admin, "changelist_view", self._changelist_view)

    def _is_readable(self, request: HttpRequest, name: object) -> bool:
        return is_readable_on_list(self.model_admin, request, name)

    def _readable_entries(self, request: HttpRequest, entries: Iterable[object]) -> list[object]:
        readable = []
        for entry in entries:
            # A filter can be a pair of a field's name and a class.
            name = entry[0] if isinstance(entry, list | tuple) else entry
            if self._is_readable(request, name):
                readable.append(entry)
        return readable

    def _get_list_display(
        self, original: Callable[..., Iterable[object]], request: HttpRequest
    ) -> list[object]:
        columns = [
            column
            for column in self._readable_entries(request, original(request))
            if _prints_no_hidden_row(self.model_admin, request, column)
        ]
        return columns or ["__str__"]

    def _get_list_display_links(
        self,
        original: Callable[..., Sequence[object] | None],
        request: HttpRequest,
        list_display: Sequence[object],
    ) -> Sequence[object] | None:
        """If every linked column is hidden, link the first of the others."""
        links = original(request, list_display)
        if not links:
            return links
        shown_links = [name for name in links if name in list_display]
        return shown_links or list(list_display)[:1]

    def _get_list_filter(
        self, original: Callable[..., Iterable[object]], request: HttpRequest
    ) -> list[object]:
        return self._readable_entries(request, original(request))

    def _lookup_allowed(
        self, original: Callable[..., bool], lookup: str, value: object, request: HttpRequest
    ) -> bool:
        return bool(original(lookup, value, request)) and self._is_readable(request, lookup)

    def _to_field_allowed(
        self, original: Callable[..., bool], request: HttpRequest, to_field: str
    ) -> bool:
        """With ``_to_field``, a popup prints that field of each row, and a URL looks it up."""
        if not original(request, to_field):
            return False
        fields = self.model_admin.opts.fields
        is_key = any(
            field.primary_key for field in fields if to_field in (field.name, field.attname)
        )
        return is_key or self._is_readable(request, to_field)

    def _get_search_results(
        self,
        original: Callable[..., tuple[AnyQuerySet, bool]],
        request: HttpRequest,
        queryset: AnyQuerySet,
        term: str,
    ) -> tuple[AnyQuerySet, bool]:
        if term:
            search_fields = self.model_admin.get_search_fields(request)
            if not all(self._is_readable(request, name) for name in search_fields):
                return queryset.none(), False  # an override gave hidden fields back
        found, may_have_duplicates = guarded_search(
            self.model_admin, original, request, queryset, term
        )
        return self._without_gained_rows(request, found, queryset), may_have_duplicates

    def _get_changelist(
        self, original: Callable[..., type[ChangeList]], request: HttpRequest, **kwargs: Any
    ) -> type[ChangeList]:
        without_gained_rows = self._without_gained_rows

        class GuardedChangeList(original(request, **kwargs)):  # type: ignore[misc]
            def get_filters(self, request: HttpRequest) -> tuple[Any, ...]:
                specs, *others = super().get_filters(request)
                for spec in specs:
                    guard_list_filter(self.model_admin, spec)
                return specs, *others

            def get_queryset(self, request: HttpRequest, *args: Any, **kwargs: Any) -> AnyQuerySet:
                filtered = super().get_queryset(request, *args, **kwargs)
                return without_gained_rows(request, filtered, self.root_queryset)

        return GuardedChangeList

    def _without_gained_rows(
        self, request: HttpRequest, filtered: AnyQuerySet, source: AnyQuerySet
    ) -> AnyQuerySet:
        """The columns are checked on the admin's own rows, so no other row may join them."""
        is_unrestricted = AccessorContext(request.user).forced_decision
        if is_unrestricted or not may_have_gained_rows(filtered, source):
            return filtered
        keys = self.model_admin.get_queryset(request).order_by().values("pk")
        return narrow_any(filtered, lambda rows: rows.filter(pk__in=keys))

    def _get_changelist_instance(
        self, original: Callable[..., ChangeList], request: HttpRequest
    ) -> ChangeList:
        changelist = original(request)
        context = AccessorContext(request.user)
        if changelist.date_hierarchy and not self._is_readable(request, changelist.date_hierarchy):
            changelist.date_hierarchy = None
        if not context.forced_decision:
            self._narrow_filter_choices(context, request, changelist)
            guard_computed_columns(ReadGuard(context, calls_methods=False), changelist)
        if changelist.list_editable:
            prefetch_objects(context, changelist.result_list)  # each row's form checks its fields
        changelist.result_list = with_printable_rows(context, changelist.result_list)
        return changelist

    def _narrow_filter_choices(
        self, context: AccessorContext, request: HttpRequest, changelist: ChangeList
    ) -> None:
        """Django's filters offer the values of the whole table."""
        for spec in changelist.filter_specs:
            if isinstance(spec, AllValuesFieldListFilter):
                shown = self.model_admin.get_queryset(request)
                spec.lookup_choices = _values_in_rows(shown, spec.field_path)
            elif isinstance(spec, RelatedFieldListFilter):
                shown = self.model_admin.get_queryset(request)
                keys = _offered_keys(context, spec, shown)
                spec.lookup_choices = [
                    choice for choice in spec.lookup_choices if choice[0] in keys
                ]

    def _get_changelist_form(
        self, original: Callable[..., type[AnyModelForm]], request: HttpRequest, **kwargs: Any
    ) -> type[AnyModelForm]:
        columns = self.model_admin.get_list_display(request)
        hidden_names = [name for name in self.model_admin.list_editable if name not in columns]
        return guarded_form_class(request, original(request, **kwargs), hidden_names)

    def _changelist_view(
        self, original: Callable[..., object], request: HttpRequest, *args: Any, **kwargs: Any
    ) -> object:
        """A refused ``list_editable`` save, or drag in mptt's tree, gets a message on the list."""
        is_drag = request.POST.get("cmd") == "move_node"
        if not is_drag and "_save" not in request.POST:
            return original(request, *args, **kwargs)

        def answer_refusal(text: str) -> HttpResponse:
            self.model_admin.message_user(request, text, messages.ERROR)
            if is_drag:
                return HttpResponse("FAIL")
            return HttpResponseRedirect(request.get_full_path())

        page = page_writes_of(request)
        page.answer_refusal = answer_refusal
        node = self._authorize_drag(request, page.write_guard) if is_drag else None
        response = original(request, *args, **kwargs)
        if node is not None:
            self._rename_in_drag_message(request, node)
        return response

    def _rename_in_drag_message(self, request: HttpRequest, node: Model) -> None:
        """mptt fetches the row for itself, so it cannot be handed a stand-in."""
        printable = printable_for(request, node)
        if printable is node:
            return
        for message in list(messages.get_messages(request)):  # reading them drops them
            text = message.message
            if message.level < messages.WARNING:
                text = _("%s was moved.") % printable
            messages.add_message(request, message.level, text, message.extra_tags or "")

    def _authorize_drag(self, request: HttpRequest, write_guard: WriteGuard) -> Model | None:
        """Return the row that is dragged."""
        node: Model | None = self.model_admin.get_object(request, request.POST.get("cut_item", ""))
        if node is not None:
            parent_field = self.model_admin.model._mptt_meta.parent_attr
            authz.require(request.user, CHANGE, node, fields=[parent_field])
            write_guard.mark_authorized(node)
        return node


def _values_in_rows(rows: AnyQuerySet, lookup: str) -> AnyQuerySet:
    return rows.order_by(lookup).distinct().values_list(lookup, flat=True)


def _offered_keys(
    context: AccessorContext, spec: RelatedFieldListFilter, shown: AnyQuerySet
) -> set[object]:
    """Return the keys of the related rows that a filter may name."""
    field: Any = spec.field
    key_name = field.target_field.attname if field.concrete else "pk"
    keys_in_rows: Iterable[object] = ()
    if field.concrete and not field.many_to_many:
        keys_in_rows = shown.values(f"{spec.field_path}__pk")
    related_rows = unfiltered(get_model_from_relation(field))
    offered = offered_choices(context, related_rows, None, "", keys_in_rows)
    hidden = unnamed_rows(context, related_rows, shown.model)
    return set(offered.exclude(pk__in=hidden.values("pk")).values_list(key_name, flat=True))
