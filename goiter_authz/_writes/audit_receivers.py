"""Signal receivers that audit ``save()`` and ``delete()`` on the policy tables.

Each works in two halves: it notes something before the write, and records the change after it.
"""

import weakref
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model

from goiter_authz._core.keys import RowRef, to_key
from goiter_authz._core.registry import concrete_model
from goiter_authz._writes.audit import record_changes
from goiter_authz._writes.deleted_rows import rows_being_deleted
from goiter_authz.models._audit_entry import ADDED, CHANGED, REMOVED
from goiter_authz.models._base import PolicyRow
from goiter_authz.models._references import policy_database, unfiltered


@dataclass
class _SaveInProgress:
    """What is carried from ``pre_save`` to ``post_save``."""

    previous_row: Model | None  # None if the row is new
    # A save that fails never reaches post_save, so this drops the record with its instance.
    instance_ref: weakref.ref[Model]


@dataclass
class _DeleteInProgress:
    """The policy rows that one call of ``delete()`` is removing, cascades included."""

    origin: object  # held so that its id() is not reused
    rows: dict[RowRef, Model] = field(default_factory=dict)


# By id(instance): an unsaved instance is not hashable, and two of the same row are equal.
_saves: dict[int, _SaveInProgress] = {}
# By connection, then by id(origin).
_deletes: WeakKeyDictionary[BaseDatabaseWrapper, dict[int, _DeleteInProgress]] = WeakKeyDictionary()


def remember_previous_row(instance: Model) -> None:
    """Read the row that a save is about to overwrite, for ``record_save``."""
    previous_row = None
    if instance.pk:
        previous_row = unfiltered(type(instance)).filter(pk=instance.pk).first()
    instance_id = id(instance)
    instance_ref = weakref.ref(instance, lambda _ref: _saves.pop(instance_id, None))
    _saves[instance_id] = _SaveInProgress(previous_row, instance_ref)


def record_save(instance: Model, raw: bool, **kwargs: Any) -> None:
    """Receive ``post_save``. Loading a fixture is not audited."""
    save = _saves.pop(id(instance), None)
    if raw:
        return
    # Read back, since update_fields may have left some of the instance's values out.
    saved_row = unfiltered(type(instance)).get(pk=instance.pk)
    if save is None or save.previous_row is None:
        record_changes(ADDED, [saved_row])
    else:
        record_changes(CHANGED, [saved_row], before=[save.previous_row])


def remember_deleted_row(
    sender: type[Model], instance: Model, origin: object, **kwargs: Any
) -> None:
    """Receive ``pre_delete``, for policy rows and for any row that they can name."""
    ref = RowRef(concrete_model(sender), to_key(sender, instance.pk))
    rows_being_deleted()[ref] = instance
    if isinstance(instance, PolicyRow):
        delete = _deletes_in_progress().setdefault(id(origin), _DeleteInProgress(origin))
        delete.rows[ref] = instance


def record_delete(origin: object, **kwargs: Any) -> None:
    """Receive ``post_delete``.

    Django sends ``pre_delete`` for every row of a delete before it removes any. So the first call
    records them all together, and later calls find nothing left to do.
    """
    delete = _deletes_in_progress().pop(id(origin), None)
    if delete is None:
        return
    rows_by_table = defaultdict(list)
    for ref, row in delete.rows.items():
        rows_by_table[ref.model].append(row)
    for rows in rows_by_table.values():
        record_changes(REMOVED, rows)


def _deletes_in_progress() -> dict[int, _DeleteInProgress]:
    return _deletes.setdefault(connections[policy_database()], {})
