"""Writes an audit entry beside each change, in the same transaction."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

from django.core.exceptions import ObjectDoesNotExist
from django.db import connections, transaction
from django.db.models import Model
from django.utils.translation import gettext as _

from goiter_authz._core.batches import BATCH_SIZE, batches
from goiter_authz._core.block_value import BlockValue
from goiter_authz._core.keys import MAX_KEY_LENGTH, RowRef, to_key
from goiter_authz._core.registry import concrete_model
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import display_name
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.wording.display_names import fetch_rows, preload_display_names
from goiter_authz._tenancy.request import accessor_of, current_request
from goiter_authz.models import AuditEntry, GroupMember
from goiter_authz.models._audit_entry import ADDED, CHANGED, REMOVED
from goiter_authz.models._base import Link, NamedRow, PolicyRow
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
_APART = 20
_UNRECORDED = ("id", "digest", "scope_slot")
_OBJECT = ("target_int", "target_text", "object_int", "object_text")

current_actor = BlockValue[Any]("actor")


def state(row: Model) -> dict[str, Any]:
    fields = (field for field in row._meta.fields if field.name not in _UNRECORDED)
    values = {field.name: getattr(row, field.attname) for field in fields}
    for name in values:
        if name.endswith("_type") and values[name]:
            model = model_for_content_type(values[name])
            values[name] = model._meta.label if model else values[name]
    return {"id": row.pk} | {k: v for k, v in values.items() if v not in (None, "", [], {})}


def _bunches(rows: Sequence[Model]) -> Iterable[list[Model]]:
    if len(rows) <= _APART:
        return ([row] for row in rows)
    alike: dict[str, list[Model]] = defaultdict(list)
    names = [f.attname for f in rows[0]._meta.fields if f.name not in (*_UNRECORDED, *_OBJECT)]
    for row in rows:
        alike[repr([getattr(row, name) for name in names])].append(row)
    return alike.values()


def record_changes(change: str, rows: Sequence[Model], before: Sequence[Model] = ()) -> None:
    """``rows`` are of one table. For a change, ``before`` has each as it was."""
    _record(change, [[row] for row in rows] if before else list(_bunches(rows)), before)


def record_alike(change: str, bunches: Sequence[Sequence[Model]]) -> None:
    """For rows that are already sorted into bunches which differ only in their objects."""
    is_few = sum(map(len, bunches)) <= _APART
    _record(change, [[row] for bunch in bunches for row in bunch] if is_few else bunches)


def _record(change: str, bunches: Sequence[Sequence[Model]], before: Sequence[Model] = ()) -> None:
    preload_display_names([bunch[0] for bunch in bunches], _dying_here())
    entries = []
    for number, (row, *others) in enumerate(bunches):
        values, summary = state(row), _words(row)
        if others:
            column = next((name for name in _OBJECT if name in values), "id")
            values |= {"id": None, column: [getattr(each, column) for each in (row, *others)]}
            summary = _("%(first)s, and %(n)s more like it") % {"first": summary, "n": len(others)}
        entry = AuditEntry(change=change, kind=str(row._meta.model_name), summary=summary)
        entry.before = state(before[number]) if before else values if change == REMOVED else None
        entry.after = None if change == REMOVED else values
        if entry.before != entry.after:
            entries.append((entry, _scope_of(row)))
    write_entries(entries)


def _words(row: Model) -> str:
    try:
        return display_name(row) if isinstance(row, NamedRow) else str(row)
    except ObjectDoesNotExist:
        return f"{row._meta.verbose_name} {row.pk}"


def _scope_of(row: Any) -> RowRef | None:
    with suppress(ObjectDoesNotExist):
        if isinstance(row, Link):
            row = getattr(row, row.ends[0])
        return (row.group if isinstance(row, GroupMember) else row)._scope_ref
    return None


def write_entries(
    entries: Sequence[tuple[AuditEntry, RowRef | None]], who: dict[str, str] | None = None
) -> None:
    if not entries:
        return
    scopes = {scope for _entry, scope in entries if scope}
    hosts = fetch_rows(scopes, _dying_here())
    places, who = Snapshot(fresh=True).relations_at(scopes), who or _who()
    for entry, scope in entries:
        vars(entry).update(who)
        entry.scope_name = name_of_row(scope, hosts[scope]) if scope else "ROOT"
        if scope:
            entry.scope_type_id, entry.scope_id = content_type_id(scope.model), str(scope.key)
            entry.scope_is_gone = scope not in places
            tenants = places[scope].outermost if scope in places else _tenants_left(scope)
            for tenant in tenants if len(tenants) == 1 else ():
                entry.tenant_type_id, entry.tenant_id = (
                    content_type_id(tenant.model),
                    str(tenant.key),
                )
    stored = unfiltered(AuditEntry).bulk_create([entry for entry, _scope in entries], BATCH_SIZE)
    if policy_changed.has_listeners(AuditEntry):
        transaction.on_commit(partial(_announce, stored), policy_database())


def _tenants_left(scope: RowRef) -> list[RowRef]:
    """The tenant of a scope that has just been deleted, as its earlier entries have it."""
    earlier = unfiltered(AuditEntry).filter(
        scope_type=content_type_id(scope.model), scope_id=str(scope.key), scope_is_gone=False
    )
    found = earlier.order_by("-pk").values_list("tenant_type", "tenant_id")[:1]
    return [stored_ref(*pair) for pair in found if pair[0]]


def _announce(entries: Iterable[AuditEntry]) -> None:
    for entry in entries:
        policy_changed.send(AuditEntry, entry=entry)


def signature(actor: Any, acting_as: object = None) -> dict[str, str]:
    def name(each: Any) -> str:
        return str(each.get_username() if isinstance(each, Model) else each or "")  # type: ignore[attr-defined]

    key = actor.pk if isinstance(actor, Model) else getattr(actor, "subject", None)
    return {
        "actor": name(actor),
        "actor_id": "" if key is None else str(key)[:MAX_KEY_LENGTH],
        "acting_as": name(acting_as),
    }


def _who() -> dict[str, str]:
    request = current_request.get()
    actor = current_actor.get() or accessor_of(request)
    if not actor.is_authenticated:
        return signature(None)
    real = impersonator(request)
    return signature(real, actor) if real else signature(actor)


def impersonator(request: Any) -> Any:
    """django-hijack keeps the keys of those who impersonate in the session."""
    for key in getattr(request, "session", {}).get("hijack_history", [])[:1]:
        return unfiltered(user_model()).filter(pk=key).first() or f"user {key}"
    return None


# save() and delete() on the tables


def before_save(instance: Model) -> None:
    stored = instance.pk and unfiltered(type(instance)).filter(pk=instance.pk).first()
    vars(instance)["_authz_before"] = stored


def after_save(instance: Model, raw: bool, **kwargs: Any) -> None:
    before = vars(instance).pop("_authz_before", None)
    if not raw:
        # Read back, since update_fields may have left some of the instance's values out.
        stored = unfiltered(type(instance)).get(pk=instance.pk)
        record_changes(CHANGED if before else ADDED, [stored], [before] if before else ())


# Django announces every row of a delete before it removes any, so they are recorded together.
_pending: WeakKeyDictionary[Any, dict[int, tuple[object, dict[RowRef, Model]]]] = (
    WeakKeyDictionary()
)
_dying: WeakKeyDictionary[Any, WeakValueDictionary[RowRef, Model]] = WeakKeyDictionary()


def _dying_here() -> WeakValueDictionary[RowRef, Model]:
    """Rows that a delete under way still holds, and whose names the database may have lost."""
    return _dying.setdefault(connections[policy_database()], WeakValueDictionary())


def before_delete(sender: type[Model], instance: Model, origin: object, **kwargs: Any) -> None:
    ref = RowRef(concrete_model(sender), to_key(sender, instance.pk))
    _dying_here()[ref] = instance
    if isinstance(instance, PolicyRow):
        deletes = _pending.setdefault(connections[policy_database()], {})
        deletes.setdefault(id(origin), (origin, {}))[1][ref] = instance


def after_delete(sender: type[Model], instance: Model, origin: object, **kwargs: Any) -> None:
    _origin, doomed = _pending.get(connections[policy_database()], {}).pop(id(origin), (None, {}))
    by_table = defaultdict(list)
    for ref, row in doomed.items():
        by_table[ref.model].append(row)
    for rows in by_table.values():
        record_changes(REMOVED, rows)


def forget_scopes(model: type[Model], keys: Sequence[object]) -> None:
    """No later row with one of these keys may read the entries."""
    entries = unfiltered(AuditEntry)
    for batch in batches([str(key) for key in keys]):
        entries.filter(scope_type=content_type_id(model), scope_id__in=batch).update(
            scope_is_gone=True
        )
        of_tenant = entries.filter(tenant_type=content_type_id(model), tenant_id__in=batch)
        of_tenant.update(tenant_type=None, tenant_id="")
