"""Finds policy rows that name an object or a scope which is not there.

An *orphan* names a host row that has been deleted. An *unreadable* row names something that cannot
even be looked for, such as a model that is not installed, so it may well exist.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ValidationError
from django.db.models import Model, QuerySet

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import Key, key_from_text, to_key
from goiter_authz._writes.cleanup import HOST_REFERENCES, HostReference, missing_keys
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import model_for_content_type, unfiltered
from goiter_authz.models._role import RoleLink

_POLICY_TABLES: tuple[type[Model], ...] = (
    RoleAccess,
    GroupMember,
    GroupLink,
    RoleLink,
    Group,
    Role,
)


class UnreadableRows(NamedTuple):
    rows: QuerySet[Model]
    named: str  # what they name, in words that complete "The rule 7 names ..."


def orphaned_rows() -> Iterator[QuerySet[Model]]:
    """Rows whose object or scope is gone, as raw SQL or a migration can leave them."""
    for reference, content_type_id in _content_types_in_use():
        model = model_for_content_type(content_type_id)
        if model is None:
            continue
        stored_keys = _stored_keys(reference, model, content_type_id)
        keys = [key_from_text(model, str(key)) for key in stored_keys]
        yield from reference.at(model, missing_keys(model, keys))


def unreadable_rows() -> list[UnreadableRows]:
    return [*_rows_with_broken_foreign_keys(), *_rows_with_unreadable_host_references()]


def _rows_with_broken_foreign_keys() -> Iterator[UnreadableRows]:
    """The database forbids these, but a restore can switch its checks off."""
    for table in _POLICY_TABLES:
        for field in table._meta.fields:
            related_model = field.related_model
            if not isinstance(related_model, type):
                continue
            existing_keys = unfiltered(related_model).values("pk")
            rows = (
                unfiltered(table)
                .exclude(**{field.attname: None})
                .exclude(**{f"{field.name}__in": existing_keys})
            )
            named = f"a missing {related_model._meta.verbose_name} as its {field.name}"
            yield UnreadableRows(rows, named)


def _rows_with_unreadable_host_references() -> Iterator[UnreadableRows]:
    for reference, content_type_id in _content_types_in_use():
        rows = reference.rows_of_type(content_type_id)
        model = model_for_content_type(content_type_id)
        if model is None:
            content_type = unfiltered(ContentType).get(pk=content_type_id)
            label = ".".join(content_type.natural_key())
            yield UnreadableRows(rows, f"the model {label}, which this project does not have")
            continue
        stored_keys = _stored_keys(reference, model, content_type_id)
        invalid_keys = [key for key in stored_keys if not _is_valid_key(model, key)]
        for keys in batches(invalid_keys):
            invalid_rows = rows.filter(**{f"{reference.column(model)}__in": keys})
            yield UnreadableRows(invalid_rows, f"a key that no {model._meta.label} can have")


def _content_types_in_use() -> Iterator[tuple[HostReference, int]]:
    """Each column that points at host rows, with each existing content type that it holds."""
    for reference in HOST_REFERENCES:
        type_field = f"{reference.prefix}_type"
        rows = unfiltered(reference.table).filter(**{f"{type_field}__in": unfiltered(ContentType)})
        for content_type_id in list(rows.values_list(type_field, flat=True).distinct()):
            yield reference, content_type_id


def _stored_keys(reference: HostReference, model: type[Model], content_type_id: int) -> list[Key]:
    keys = reference.rows_of_type(content_type_id).values_list(reference.column(model), flat=True)
    return [key for key in keys.distinct() if key is not None]


def _is_valid_key(model: type[Model], stored_key: Key) -> bool:
    """Could the model have this key, spelt exactly so?"""
    try:
        return str(to_key(model, stored_key)) == str(stored_key)
    except ValidationError:
        return False
