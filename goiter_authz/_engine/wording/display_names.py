"""Reads ahead whatever it takes to put many rows of the policy into words."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ObjectDoesNotExist
from django.db.models import Model

from goiter_authz._core.keys import RowRef, to_key
from goiter_authz._core.registry import concrete_model
from goiter_authz._engine.snapshot.field_values import rows_with_keys
from goiter_authz.models._base import PolicyRow


def host_refs_of(row: Model) -> list[RowRef]:
    found = []
    for name in ("_scope_ref", "_target_ref", "_object_ref"):
        with suppress(ObjectDoesNotExist):
            found.append(getattr(row, name, None))
    return [ref for ref in found if ref]


def fetch_rows(
    wanted: Iterable[RowRef], known: Mapping[RowRef, Model] = {}
) -> dict[RowRef, Model | None]:
    """With one query for each model. ``known`` are rows that are being deleted."""
    found: dict[RowRef, Model | None] = {ref: known.get(ref) for ref in wanted}
    keys = defaultdict(list)
    for ref, row in found.items():
        if row is None:
            keys[ref.model].append(ref.key)
    for model in keys:
        found |= {
            RowRef(model, to_key(model, row.pk)): row for row in rows_with_keys(model, keys[model])
        }
    return found


def preload_display_names(rows: Sequence[Any], known: Mapping[RowRef, Model] = {}) -> None:
    links = [
        (row, field, RowRef(model, to_key(model, key)))
        for row in rows
        for field in row._meta.fields
        if field.is_relation and (model := concrete_model(field.related_model)) is not ContentType
        if (key := getattr(row, field.attname)) is not None
    ]
    related = fetch_rows((ref for _, _, ref in links), known)
    for row, field, ref in links:
        if related[ref] is not None:
            field.set_cached_value(row, related[ref])
    ours = [row for row in (*rows, *related.values()) if isinstance(row, PolicyRow)]
    hosts = fetch_rows((ref for row in ours for ref in host_refs_of(row)), known)
    for row in ours:
        row._hosts = hosts
