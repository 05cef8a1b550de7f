"""Keeps audit entries from naming what is hidden from their reader.

An entry's summary was written in full when the change was made. Its ``before`` and ``after`` hold
the keys of all that it names, and those decide whether a reader gets the summary.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

from django.apps import apps
from django.contrib.auth.models import Group as AuthGroup
from django.core.exceptions import ObjectDoesNotExist
from django.db.models import Model
from django.utils.translation import gettext as _

from goiter_authz._core.actions import VIEW
from goiter_authz._core.batches import batches
from goiter_authz._core.keys import RowRef, key_from_text
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.wording.display_names import fetch_rows
from goiter_authz._engine.wording.reader_names import ReaderNames
from goiter_authz._policy_editor.former_denies import FormerDenies
from goiter_authz._policy_editor.visibility import managed_policy_rows
from goiter_authz.models import AuditEntry, Group, Role
from goiter_authz.models._audit_entry import REMOVED
from goiter_authz.models._base import NamedRow
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._references import stored_ref, unfiltered

_Values: TypeAlias = Mapping[str, Any]  # the JSON in ``before`` or ``after``

_MODEL_BY_KEY_FIELD: dict[str, type[Model]] = {
    "group": Group,
    "target_group": Group,
    "from_group": Group,
    "to_group": Group,
    "role": Role,
    "from_role": Role,
    "to_role": Role,
    "auth_group": AuthGroup,
}
_TYPE_FIELD_BY_KEY_FIELD = {
    "target_int": "target_type",
    "target_text": "target_type",
    "object_int": "object_type",
    "object_text": "object_type",
    "scope_id": "scope_type",
}


def redact_entries(context: AccessorContext, entries: Sequence[AuditEntry]) -> list[AuditEntry]:
    """Replace the text that the reader may not see, on the instances only.

    Return the entries that lost their summary.
    """
    if context.forced_decision:
        return []
    subjects = _Subjects(context, entries)
    redacted = []
    for entry in entries:
        if not subjects.may_name_all(entry, _named_rows(entry.after or entry.before or {})):
            entry.summary = _("%s that names something hidden from you") % entry.get_kind_display()
            redacted.append(entry)
        if entry.scope_id and not subjects.may_name_all(entry, [_place(entry, "scope")]):
            entry.scope_name = _("a hidden scope")
    return redacted


def keys_of_redacted_entries(context: AccessorContext, keys: Iterable[int]) -> list[int]:
    """Which of these entries have a summary that the reader may not see."""
    redacted_keys = []
    for batch in batches(list(keys)):
        entries = list(unfiltered(AuditEntry).filter(pk__in=batch))
        redacted_keys += [entry.pk for entry in redact_entries(context, entries)]
    return redacted_keys


class _Subjects:
    """The rows that some entries name, read together."""

    def __init__(self, context: AccessorContext, entries: Sequence[AuditEntry]) -> None:
        self._context = context
        self._entries = entries
        self._names = ReaderNames(context)
        refs: list[RowRef | None] = []
        for entry in entries:
            refs += _named_rows(entry.after or entry.before or {})
            refs += [_place(entry, "scope"), _place(entry, "tenant")]
        self._rows = fetch_rows(ref for ref in refs if ref is not None)

        self._last_values = self._last_values_of_deleted_groups_and_roles()
        scopes = [ref for values in self._last_values.values() for ref in _named_rows(values)]
        self._rows.update(fetch_rows(ref for ref in scopes if ref is not None))
        self._names.prepare([row for row in self._rows.values() if row is not None])

    def may_name_all(self, entry: AuditEntry, refs: Sequence[RowRef | None]) -> bool:
        """None stands for a row whose model is gone, which nothing can be asked about."""
        return all(ref is not None and self._may_name(entry, ref) for ref in refs)

    def _may_name(self, entry: AuditEntry, ref: RowRef) -> bool:
        row = self._rows[ref]
        if row is None:
            return self._may_name_deleted(entry, ref)
        if isinstance(row, Group) and row.name == OWN_GROUP and row._hidden_refs:
            return False  # it is named after its scope
        return self._names.may_name(row)

    def _may_name_deleted(self, entry: AuditEntry, ref: RowRef) -> bool:
        if ref.model is AuthGroup:
            return self._names.manages_root()
        if issubclass(ref.model, NamedRow):
            if ref not in self._last_values:
                return False
            return self.may_name_all(entry, _named_rows(self._last_values[ref]))

        # No rule reaches a row that is gone, so it takes a reader who may view all of its kind.
        place = _place(entry, "tenant" if entry.scope_is_gone else "scope")
        scope = None if place is None else self._rows[place]
        if not evaluate(self._context, VIEW, ref.model, scope).allowed:
            return False
        return not self._former_denies.may_have_hidden(ref, entry)

    @cached_property
    def _former_denies(self) -> FormerDenies:
        return FormerDenies(self._context, self._entries)

    def _last_values_of_deleted_groups_and_roles(self) -> dict[RowRef, _Values]:
        """The reader managed such a group or role if they can see the entry of its removal."""
        last_values = {}
        for table in (Group, Role):
            keys = [
                ref.key for ref, row in self._rows.items() if ref.model is table and row is None
            ]
            if not keys:
                continue
            removals = managed_policy_rows(self._context, AuditEntry).filter(
                kind=str(table._meta.model_name), change=REMOVED, before__id__in=keys
            )
            for values in removals.values_list("before", flat=True):
                if values is not None:
                    last_values[RowRef(table, values["id"])] = values
        return last_values


def _named_rows(values: _Values) -> list[RowRef | None]:
    """The rows that the summary of a policy row with these values names, users aside."""
    if values.get("name", OWN_GROUP) != OWN_GROUP:
        return []  # a group or a role that goes by its own name
    refs: list[RowRef | None] = []
    for key_field, model in _MODEL_BY_KEY_FIELD.items():
        if key_field in values:
            refs.append(RowRef(model, values[key_field]))
    for key_field, type_field in _TYPE_FIELD_BY_KEY_FIELD.items():
        if key_field in values:
            refs.append(_host_ref(values.get(type_field), values[key_field]))
    return refs


def _host_ref(label: object, key: object) -> RowRef | None:
    if isinstance(key, list):
        key = key[0]  # an entry for many objects names only the first
    try:
        model = apps.get_model(str(label))
        return RowRef(model, key_from_text(model, str(key)))
    except (LookupError, ValueError):
        return None


def _place(entry: AuditEntry, prefix: str) -> RowRef | None:
    """The entry's ``scope`` or ``tenant``. None if it has none, or its model is gone."""
    type_id = getattr(entry, f"{prefix}_type_id")
    if type_id is None:
        return None
    try:
        return stored_ref(type_id, getattr(entry, f"{prefix}_id"))
    except ObjectDoesNotExist:
        return None
