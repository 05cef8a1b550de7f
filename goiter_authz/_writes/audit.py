"""Writes an audit entry for each change to the policy, in the same transaction as the change."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from django.core.exceptions import ObjectDoesNotExist
from django.db import transaction
from django.db.models import Model
from django.utils.translation import gettext as _

from goiter_authz._core.batches import BATCH_SIZE, batches
from goiter_authz._core.keys import RowRef
from goiter_authz._core.registry import concrete_model
from goiter_authz._core.wording import display_name
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.wording.display_names import fetch_rows, preload_display_names
from goiter_authz._writes.audit_actor import Attribution, current_attribution
from goiter_authz._writes.deleted_rows import rows_being_deleted
from goiter_authz.models import AuditEntry, GroupMember
from goiter_authz.models._audit_entry import REMOVED
from goiter_authz.models._base import NamedRow, ScopedRow
from goiter_authz.models._link import Link
from goiter_authz.models._references import (
    content_type_id,
    model_for_content_type,
    name_of_row,
    policy_database,
    stored_ref,
    unfiltered,
)
from goiter_authz.signals import policy_changed

# In a write of more rows than this, those that differ only in their object share one entry.
_MAX_SEPARATE_ENTRIES = 20
_BOOKKEEPING_FIELDS = ("id", "digest", "scope_slot")
_OBJECT_KEY_FIELDS = ("target_int", "target_text", "object_int", "object_text")
_EMPTY_VALUES: tuple[object, ...] = (None, "", [], {})


class PendingEntry(NamedTuple):
    """An unsaved entry, and the scope in which its change was made. None is ROOT."""

    entry: AuditEntry
    scope: RowRef | None


def record_changes(change: str, rows: Sequence[Model], before: Sequence[Model] = ()) -> None:
    """Record that some rows of one table were added, changed or removed.

    For a change, ``before`` has each row as it was, in the same order.
    """
    if before or len(rows) <= _MAX_SEPARATE_ENTRIES:
        _record(change, [[row] for row in rows], before)
    else:
        _record(change, _batch_similar_rows(rows))


def record_batches(change: str, row_batches: Sequence[Sequence[Model]]) -> None:
    """Like ``record_changes``, where each batch is known to differ only in its objects.

    This saves a large grant from comparing its rows with each other.
    """
    if sum(len(rows) for rows in row_batches) > _MAX_SEPARATE_ENTRIES:
        _record(change, row_batches)
        return
    single_rows: list[list[Model]] = []
    for rows in row_batches:
        single_rows.extend([row] for row in rows)
    _record(change, single_rows)


def _batch_similar_rows(rows: Sequence[Model]) -> list[list[Model]]:
    """Put together the rows that differ only in their object."""
    ignored = (*_BOOKKEEPING_FIELDS, *_OBJECT_KEY_FIELDS)
    compared = [field.attname for field in rows[0]._meta.fields if field.name not in ignored]
    rows_by_values: dict[str, list[Model]] = defaultdict(list)
    for row in rows:
        values = [getattr(row, attname) for attname in compared]
        rows_by_values[repr(values)].append(row)  # JSON values are not hashable
    return list(rows_by_values.values())


def _record(
    change: str, row_batches: Sequence[Sequence[Model]], before: Sequence[Model] = ()
) -> None:
    """Write one entry for each batch, unless nothing that is recorded has changed."""
    preload_display_names([rows[0] for rows in row_batches], rows_being_deleted())
    pending = []
    for index, rows in enumerate(row_batches):
        kind = str(concrete_model(type(rows[0]))._meta.model_name)
        entry = AuditEntry(change=change, kind=kind, summary=_summary(rows))
        if change == REMOVED:
            entry.before = _state_of_batch(rows)
        else:
            entry.after = _state_of_batch(rows)
        if before:
            entry.before = audited_values(before[index])
        if entry.before != entry.after:
            pending.append(PendingEntry(entry, _scope_of(rows[0])))
    write_entries(pending)


def audited_values(row: Model) -> dict[str, object]:
    """A row's values as an entry shows them. Empty ones are left out."""
    values: dict[str, object] = {"id": row.pk}
    for field in row._meta.fields:
        if field.name in _BOOKKEEPING_FIELDS:
            continue
        value = getattr(row, field.attname)
        if value and field.name.endswith("_type"):
            model = model_for_content_type(value)
            if model is not None:
                value = model._meta.label  # more use to a reader than a content type's id
        if value not in _EMPTY_VALUES:
            values[field.name] = value
    return values


def _state_of_batch(rows: Sequence[Model]) -> dict[str, object]:
    """The first row's values. For several rows, the field that tells them apart is a list."""
    values = audited_values(rows[0])
    if len(rows) == 1:
        return values
    varying_field = next((name for name in _OBJECT_KEY_FIELDS if name in values), "id")
    values["id"] = None
    values[varying_field] = [getattr(row, varying_field) for row in rows]
    return values


def _summary(rows: Sequence[Model]) -> str:
    first = _describe(rows[0])
    if len(rows) == 1:
        return first
    return _("%(first)s, and %(n)s more like it") % {"first": first, "n": len(rows) - 1}


def _describe(row: Model) -> str:
    try:
        return display_name(row) if isinstance(row, NamedRow) else str(row)
    except ObjectDoesNotExist:
        return f"{row._meta.verbose_name} {row.pk}"


def _scope_of(row: Model) -> RowRef | None:
    """A link has the scope of its first end, and a membership that of its group."""
    try:
        if isinstance(row, Link):
            row = getattr(row, row.ends[0])
        elif isinstance(row, GroupMember):
            row = row.group
        assert isinstance(row, ScopedRow)
        return row._scope_ref
    except ObjectDoesNotExist:
        return None


def write_entries(pending: Sequence[PendingEntry], attribution: Attribution | None = None) -> None:
    """Fill in who acted and where, store the entries, and send ``policy_changed`` on commit."""
    if not pending:
        return
    scopes = {scope for _entry, scope in pending if scope}
    scope_rows = fetch_rows(scopes, rows_being_deleted())
    relations_by_scope = Snapshot(fresh=True).relations_at(scopes)
    if attribution is None:
        attribution = current_attribution()

    for entry, scope in pending:
        entry.actor = attribution.actor
        entry.actor_id = attribution.actor_id
        entry.acting_as = attribution.acting_as
        if scope is None:
            entry.scope_name = "ROOT"
        else:
            entry.scope_name = name_of_row(scope, scope_rows[scope])
            _set_scope_and_tenant(entry, scope, relations_by_scope.get(scope))

    entries = unfiltered(AuditEntry).bulk_create([entry for entry, _scope in pending], BATCH_SIZE)
    if policy_changed.has_listeners(AuditEntry):
        transaction.on_commit(lambda: _send_policy_changed(entries), policy_database())


def _set_scope_and_tenant(
    entry: AuditEntry, scope: RowRef, relations: ObjectRelations | None
) -> None:
    """``relations`` is None if the scope has been deleted."""
    entry.scope_type_id = content_type_id(scope.model)
    entry.scope_id = str(scope.key)
    entry.scope_is_gone = relations is None

    tenant = None
    if relations is None:
        tenant = _last_known_tenant(scope)
    elif len(relations.outermost) == 1:
        [tenant] = relations.outermost
    if tenant is not None:
        entry.tenant_type_id = content_type_id(tenant.model)
        entry.tenant_id = str(tenant.key)


def _last_known_tenant(scope: RowRef) -> RowRef | None:
    """The tenant of a scope that has just been deleted, according to its latest entry."""
    earlier_entries = unfiltered(AuditEntry).filter(
        scope_type=content_type_id(scope.model), scope_id=str(scope.key), scope_is_gone=False
    )
    latest = earlier_entries.order_by("-pk").values_list("tenant_type", "tenant_id").first()
    if latest is None:
        return None
    tenant_type, tenant_id = latest
    return stored_ref(tenant_type, tenant_id) if tenant_type else None


def _send_policy_changed(entries: Iterable[AuditEntry]) -> None:
    for entry in entries:
        policy_changed.send(AuditEntry, entry=entry)


def detach_deleted_scopes(model: type[Model], keys: Sequence[object]) -> None:
    """Cut entries loose from scopes and tenants that have been deleted.

    A later row may reuse one of the keys, and its managers must not be able to read the entries.
    """
    entries = unfiltered(AuditEntry)
    for batch in batches([str(key) for key in keys]):
        type_id = content_type_id(model)
        in_scope = entries.filter(scope_type=type_id, scope_id__in=batch)
        in_scope.update(scope_is_gone=True)
        in_tenant = entries.filter(tenant_type=type_id, tenant_id__in=batch)
        in_tenant.update(tenant_type=None, tenant_id="")
