"""Finds the relation behind an attribute of a model."""

from __future__ import annotations

from typing import cast

from django.db.models import ForeignObjectRel, Model

from goiter_authz._guards.type_aliases import Relation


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


def related_model(relation: Relation) -> type[Model]:
    """Return the model at the other end. Once the apps are loaded, it is always a class."""
    return cast("type[Model]", relation.related_model)


def target_field_name(relation: Relation) -> str:
    """Return the name of the field that a forward relation points at."""
    return str(relation.target_field.name)  # type: ignore[union-attr]
