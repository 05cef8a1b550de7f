"""Follows field paths such as ``"order__project"`` from one model to another."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

from django.contrib.contenttypes.fields import GenericForeignKey
from django.core.exceptions import FieldDoesNotExist
from django.db.models import ForeignKey, ManyToManyField, ManyToManyRel, Model
from django.db.models.fields.reverse_related import ForeignObjectRel

from goiter_authz._core.registry import concrete_model
from goiter_authz._core.wording import did_you_mean


class InvalidPath(Exception):
    """A path names a field that does not exist, or one of the wrong type."""


class FieldPath(NamedTuple):
    path: str  # in the fields' own names: "project", even if it was given as "project_id"
    model: type[Model]  # the concrete model at the end


def fields_along(model: type[Model], path: str) -> Iterator[Any]:
    """Yield each field or reverse relation on a path such as ``"order__project"``.

    They are typed ``Any`` because the stubs give the two no common type for ``related_model``.
    """
    for name in path.split("__"):
        try:
            field = model._meta.get_field(name)
        except FieldDoesNotExist:
            known_names = [known_field.name for known_field in model._meta.get_fields()]
            raise FieldDoesNotExist(
                f"{model._meta.label} has no field {name!r}.{did_you_mean(name, known_names)}"
            ) from None
        yield field
        model = cast(type[Model], field.related_model)


def resolve_foreign_key_path(model: type[Model], path: str) -> FieldPath:
    """Follow a path of foreign keys, which leads to at most one row."""
    return _resolve_path(model, path, (ForeignKey,), "a foreign key")


def resolve_many_to_many(model: type[Model], path: str) -> FieldPath | None:
    """Find either end of a many-to-many field. None if the path has no such step."""
    try:
        for field in fields_along(model, path):
            if isinstance(field, GenericForeignKey):
                raise InvalidPath(
                    f"{field.name!r} is a generic key. Register its model with "
                    f"scope=ViaGeneric({field.name!r}, <the models that it leads to>)."
                )
            if isinstance(field, ManyToManyField | ManyToManyRel):
                break
            if not isinstance(field, ForeignKey):
                return None
        else:
            return None
    except FieldDoesNotExist:
        return None

    if "__" in path:
        raise InvalidPath(
            f"the many-to-many field {field.name!r} cannot be part of a longer path. Register "
            f"{field.model._meta.label} with scope={field.name!r}, and each model on the way with "
            "its own next step."
        )
    if isinstance(field, ManyToManyField) and field.remote_field.symmetrical:
        raise InvalidPath(f"{field.name!r} is symmetrical, so each row would lie in the other.")
    return FieldPath(field.name, concrete_model(field.related_model))


def resolve_relation_path(model: type[Model], path: str) -> FieldPath:
    """Follow a path of relations in either direction, which may lead to many rows."""
    return _resolve_path(model, path, (ForeignKey, ManyToManyField, ForeignObjectRel), "a relation")


def _resolve_path(
    model: type[Model], path: str, field_types: tuple[type, ...], expected: str
) -> FieldPath:
    fields = []
    try:
        for field in fields_along(model, path):
            fields.append(field)
            if not isinstance(field, field_types):
                raise InvalidPath(f"{field.name!r} is not {expected}.")
    except FieldDoesNotExist as error:
        raise InvalidPath(str(error)) from None
    names = [field.name for field in fields]
    return FieldPath("__".join(names), concrete_model(fields[-1].related_model))
