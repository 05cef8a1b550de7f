"""Reads ahead whatever it takes to put many policy rows into words, in a few queries."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ObjectDoesNotExist
from django.db.models import ForeignKey, Model

from goiter_authz._core.keys import Key, RowRef, to_key
from goiter_authz._core.registry import concrete_model
from goiter_authz._engine.snapshot.field_values import rows_with_keys
from goiter_authz.models._base import PolicyRow

# The properties by which policy rows point at rows of the host. No model has all of them.
_HOST_REF_PROPERTIES = ("_scope_ref", "_target_ref", "_object_ref")


class _ForeignKeyValue(NamedTuple):
    """One foreign key of one row, and the row that it points at."""

    row: Model
    field: ForeignKey[Model, Model]
    ref: RowRef


def host_refs_of(row: Model) -> list[RowRef]:
    """The host's rows that a policy row names as its scope, its target or its member."""
    refs = []
    for name in _HOST_REF_PROPERTIES:
        try:
            ref = getattr(row, name, None)
        except ObjectDoesNotExist:
            continue  # its model no longer exists
        if ref is not None:
            refs.append(ref)
    return refs


def fetch_rows(
    wanted: Iterable[RowRef], known: Mapping[RowRef, Model] = {}
) -> dict[RowRef, Model | None]:
    """Fetch rows with one query for each model. A row that does not exist comes back as None.

    ``known`` rows are used as they are. They are being deleted, so a query might miss them.
    """
    rows: dict[RowRef, Model | None] = {ref: known.get(ref) for ref in wanted}

    missing_keys: dict[type[Model], list[Key]] = defaultdict(list)
    for ref, row in rows.items():
        if row is None:
            missing_keys[ref.model].append(ref.key)

    for model, keys in missing_keys.items():
        for fetched in rows_with_keys(model, keys):
            rows[RowRef(model, to_key(model, fetched.pk))] = fetched
    return rows


def preload_display_names(rows: Sequence[Model], known: Mapping[RowRef, Model] = {}) -> None:
    """Load all that the rows' ``str()`` will need, and leave it on the instances.

    ``known`` is as for ``fetch_rows``.
    """
    # First the users, groups and roles that the rows have foreign keys to.
    foreign_keys = _foreign_key_values(rows)
    related_rows = fetch_rows([foreign_key.ref for foreign_key in foreign_keys], known)
    for row, field, ref in foreign_keys:
        related_row = related_rows[ref]
        if related_row is not None:
            field.set_cached_value(row, related_row)

    # Then the host's rows that are named by the rows, or by those groups and roles.
    policy_rows = [row for row in (*rows, *related_rows.values()) if isinstance(row, PolicyRow)]
    host_refs = []
    for policy_row in policy_rows:
        host_refs += host_refs_of(policy_row)
    host_rows = fetch_rows(host_refs, known)
    for policy_row in policy_rows:
        policy_row._prefetched_rows = host_rows
        policy_row._hidden_refs = frozenset()  # the audit log must get the full names


def _foreign_key_values(rows: Sequence[Model]) -> list[_ForeignKeyValue]:
    values = []
    for row in rows:
        for field in row._meta.fields:
            if not isinstance(field, ForeignKey):
                continue
            related_model = concrete_model(field.related_model)
            if related_model is ContentType:
                continue  # Django keeps its own cache of these
            key = getattr(row, field.attname)
            if key is not None:
                ref = RowRef(related_model, to_key(related_model, key))
                values.append(_ForeignKeyValue(row, field, ref))
    return values
