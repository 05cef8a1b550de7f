"""Finds, in the audit log, the denies that hid a row from a reader until it was deleted.

A deny is deleted with its object or its scope. Without this, deleting a hidden row would reveal its
name in every entry about it.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from django.db.models import Q

from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import get_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz.models import AuditEntry, Group
from goiter_authz.models._audit_entry import REMOVED
from goiter_authz.models._references import model_for_content_type, unfiltered
from goiter_authz.models._role_access import DENY


class FormerDenies:
    """The removed denies that may have named the reader, in the tenants of some entries.

    The log does not say what lay in a deleted scope, so this errs towards hiding.
    """

    def __init__(self, context: AccessorContext, entries: Iterable[AuditEntry]) -> None:
        self._context = context
        is_near = Q(tenant_type=None)
        for type_id, key in {(entry.tenant_type_id, entry.tenant_id) for entry in entries}:
            is_near |= Q(tenant_type=type_id, tenant_id=key)
        removals = list(
            unfiltered(AuditEntry).filter(
                is_near, kind="roleaccess", change=REMOVED, before__effect=DENY
            )
        )
        group_ids = {_values(removal).get("group") for removal in removals} - {None}
        self._existing_groups = set(unfiltered(Group).in_bulk(group_ids))
        self._removals = [removal for removal in removals if self._may_name_reader(removal)]

    def may_have_hidden(self, row: RowRef, entry: AuditEntry) -> bool:
        """``row`` has been deleted, and ``entry`` names it."""
        for removal in self._removals:
            if _is_on(removal, row) or _may_have_had_in_scope(removal, row, entry):
                return True
        return False

    def _may_name_reader(self, removal: AuditEntry) -> bool:
        values = _values(removal)
        if "group" in values and values["group"] not in self._existing_groups:
            return True  # who was in it is no longer known
        for principal in self._context.groups.principals:
            if principal.kind in values and str(values[principal.kind]) == str(principal.key):
                return True
        return False


def _values(removal: AuditEntry) -> Mapping[str, Any]:
    return removal.before or {}


def _is_on(removal: AuditEntry, row: RowRef) -> bool:
    values = _values(removal)
    keys = values.get("target_int", values.get("target_text"))
    if keys is None or values.get("target_type") != row.model._meta.label:
        return False
    if not isinstance(keys, list):
        keys = [keys]
    return str(row.key) in map(str, keys)


def _may_have_had_in_scope(removal: AuditEntry, row: RowRef, entry: AuditEntry) -> bool:
    if not removal.scope_is_gone or removal.scope_type_id is None:
        return False
    scope_model = model_for_content_type(removal.scope_type_id)
    if scope_model is row.model and removal.scope_id == str(row.key):
        return True
    if (removal.tenant_type_id, removal.tenant_id) != (entry.tenant_type_id, entry.tenant_id):
        return False
    config = get_model_config(row.model)
    return config is not None and scope_model in config.enclosing_models
