"""Finds the field or the relation behind an attribute of a model."""

from __future__ import annotations

import re
from typing import cast

from django.contrib.contenttypes.fields import GenericForeignKey, GenericRelation
from django.core.exceptions import FieldDoesNotExist
from django.db.models import ForeignKey, ForeignObjectRel, Model

from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.registry import concrete_model, is_registered
from goiter_authz._core.rule import AskedFields
from goiter_authz._guards.type_aliases import Relation

_DISPLAY_METHOD = re.compile(r"^get_(\w+)_display$")


def relation_named(model: type[Model] | None, name: str) -> Relation | None:
    """Return the relation, forward or reverse, that instances expose under this name."""
    if model is None:
        return None
    for field in model._meta.get_fields():
        if field.related_model and name in _attribute_names(field):
            return field
    return None


def _attribute_names(field: Relation) -> tuple[str, ...]:
    if isinstance(field, ForeignObjectRel):
        return (str(field.get_accessor_name()),)
    if field.concrete:
        return (field.name, field.attname)
    return (field.name,)


def relation_in_lookup(model: type[Model], name: str) -> Relation | None:
    """Like ``relation_named``, but by the name that a query uses."""
    try:
        field = model._meta.pk if name == "pk" else model._meta.get_field(name)
    except FieldDoesNotExist:
        return None
    return field if field.related_model else None


def generic_key_named(model: type[Model], name: str) -> GenericForeignKey | None:
    for field in model._meta.private_fields:
        if isinstance(field, GenericForeignKey) and field.name == name:
            return field
    return None


def related_model(relation: Relation) -> type[Model]:
    """Return the model at the other end. Once the apps are loaded, it is always a class."""
    return cast("type[Model]", relation.related_model)


def field_pointing_back(relation: Relation | None) -> str | None:
    """Return the field of the related rows that a reverse relation is made of.

    To list a team's reports is to tell the ``team`` of each report.
    """
    if isinstance(relation, GenericRelation):
        return relation.object_id_field_name
    if isinstance(relation, ForeignObjectRel) and not relation.parent_link:
        return relation.field.name
    return None


def fields_pointing_at(model: type[Model], target: type[Model]) -> tuple[str, ...]:
    """Return the model's foreign keys and many-to-many fields that can hold a ``target``."""
    return tuple(
        field.name
        for field in (*model._meta.fields, *model._meta.many_to_many)
        if field.remote_field is not None
        and not field.remote_field.parent_link
        and issubclass(target, concrete_model(field.remote_field.model))
    )


def many_to_many_ends(model: type[Model]) -> list[ForeignKey[Model, Model]]:
    """Return the model's foreign keys if it is the table of a many-to-many field, else none."""
    keys = [field for field in model._meta.fields if isinstance(field, ForeignKey)]
    for key in keys:
        for field in related_model(key)._meta.many_to_many:
            if field.remote_field.through is model:
                end_names = (field.m2m_field_name(), field.m2m_reverse_field_name())
                return [end for end in keys if end.name in end_names]
    return []


def target_field_name(relation: Relation) -> str:
    """Return the name of the field that a forward relation points at."""
    return str(relation.target_field.name)  # type: ignore[union-attr]


def is_value_of_foreign_key(relation: Relation, next_name: str) -> bool:
    """``project.id`` is stored in the row that points at the project, so it reads no project."""
    if not relation.concrete or relation.many_to_many:
        return False
    return next_name in ("pk", target_field_name(relation))


def field_behind_attribute(model: type[Model], name: str) -> str | None:
    """Return the name of the one field that an attribute reads, if that is all it reads."""
    if name == "pk":
        return str(model._meta.pk.name)
    name = _DISPLAY_METHOD.sub(r"\1", name)
    for field in (*model._meta.fields, *model._meta.many_to_many):
        if name in (field.name, field.attname):
            return field.name
    return None


def is_computed_attribute(model: type[Model], name: str) -> bool:
    """Is it a property or a method of the model, which could read anything?"""
    if not hasattr(model, name) or field_behind_attribute(model, name) is not None:
        return False
    return relation_named(model, name) is None and generic_key_named(model, name) is None


def fields_needed_to_read(config: ModelConfig, name: str, relation: Relation | None) -> AskedFields:
    """Return the ``fields`` of the check on a row whose attribute is read."""
    field_name = field_behind_attribute(config.model, name)
    if field_name is not None:
        return (field_name,)
    if relation is not None and is_registered(related_model(relation)):
        return ANY_FIELD  # the rows that point here are judged in their own right
    return ()
