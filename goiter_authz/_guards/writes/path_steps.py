"""The columns that ``scope=`` and ``owner=`` paths run through, by the table that holds them.

With ``owner="team__lead"``, a report's owner changes when the report's ``team`` does, and also when
a team's ``lead`` does. Each of those is a step.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias, cast

from django.contrib.contenttypes.fields import GenericForeignKey
from django.db.models import ForeignKey, ManyToManyField, ManyToManyRel, ManyToOneRel, Model

from goiter_authz._core.field_paths import fields_along
from goiter_authz._core.model_config import ModelConfig, all_model_configs, get_model_config
from goiter_authz._core.registry import concrete_model, registry_cache
from goiter_authz._guards.type_aliases import ModelField

AnyForeignKey: TypeAlias = "ForeignKey[Model, Model]"
AnyManyToMany: TypeAlias = "ManyToManyField[Model, Model]"


@dataclass(frozen=True)
class PathStep:
    """One relation on a path, as it is stored. Each row of ``table`` links a source to a target."""

    config: ModelConfig  # the model that the path starts from
    path: str
    table: type[Model]
    source: ModelField  # the column that names the row which the step starts from
    target: AnyForeignKey | None  # the column that names where it leads; None if that is the row
    source_lookup: str  # leads from ``config.model`` to the value in ``source``
    is_first: bool
    # True for a foreign key on the source's own row. Otherwise each row of the table is a link of
    # its own, so that inserting or deleting one changes the step too.
    is_key_of_source: bool
    generic_id: ModelField | None = None  # for a generic key, whose ``target`` is the content type

    @property
    def link_ends(self) -> tuple[AnyForeignKey, ...]:
        """The two keys of a many-to-many table."""
        return cast("tuple[AnyForeignKey, ...]", self.columns)

    @property
    def columns(self) -> tuple[ModelField, ...]:
        if self.target is None:
            return (self.source,)
        if self.generic_id is not None:
            return (self.target, self.generic_id)
        if self.is_key_of_source:
            return (self.target,)
        return (self.source, self.target)


@registry_cache
def owner_steps_in(table: type[Model]) -> tuple[PathStep, ...]:
    return tuple(step for step in _all_steps(owners=True) if step.table is table)


@registry_cache
def scope_steps_in(table: type[Model]) -> tuple[PathStep, ...]:
    return tuple(step for step in _all_steps(owners=False) if step.table is table)


@registry_cache
def linked_by_value(table: type[Model]) -> frozenset[ModelField]:
    """The columns of a table that some step points at with ``to_field``."""
    fields = set()
    for step in (*_all_steps(owners=True), *_all_steps(owners=False)):
        if step.generic_id is not None:
            continue  # it names a primary key
        for column in step.columns:
            referenced = cast(AnyForeignKey, column).target_field
            if not referenced.primary_key and concrete_model(referenced.model) is table:
                fields.add(referenced)
    return frozenset(fields)


def _all_steps(*, owners: bool) -> Iterator[PathStep]:
    for config in all_model_configs():
        paths = _paths_of(config, owners=owners)
        # A multi-table child inherits its parents' paths, which the parents' steps cover.
        for parent_model in config.lineage[1:]:
            parent_config = get_model_config(parent_model)
            if parent_config is not None:
                paths -= _paths_of(parent_config, owners=owners)
        for path in sorted(paths):
            yield from _steps_along(config, path)


def _paths_of(config: ModelConfig, *, owners: bool) -> set[str]:
    if owners:
        return {owner.path for owner in config.owners}
    return {
        parent.path
        for parent in config.parent_relations
        if parent.path and not parent.is_on_child_model
    }


def _steps_along(config: ModelConfig, path: str) -> Iterator[PathStep]:
    prefix = ""
    for relation in fields_along(config.model, path):
        if isinstance(relation, GenericForeignKey):
            yield from _generic_steps(config, relation)
            return
        source: ModelField
        target: AnyForeignKey | None
        if isinstance(relation, ForeignKey):
            source, target = relation.model._meta.pk, relation
            source_name = source.name
        else:
            source, target = _link_columns(relation)
            source_name = source.target_field.name
        table = concrete_model(source.model)
        yield PathStep(
            config,
            path,
            table,
            source,
            target,
            source_lookup=prefix + source_name,
            is_first=not prefix,
            is_key_of_source=isinstance(relation, ForeignKey),
        )
        prefix += f"{relation.name}__"


def _generic_steps(config: ModelConfig, key: GenericForeignKey) -> Iterator[PathStep]:
    """One step, unless a multi-table child keeps the key's two columns in different tables."""
    type_field = next(fields_along(config.model, key.ct_field))
    id_field = next(fields_along(config.model, key.fk_field))
    for table in {concrete_model(type_field.model), concrete_model(id_field.model)}:
        yield PathStep(
            config,
            key.name,
            table,
            table._meta.pk,
            type_field,
            source_lookup=table._meta.pk.name,
            is_first=True,
            is_key_of_source=True,
            generic_id=id_field,
        )


def _link_columns(
    relation: AnyManyToMany | ManyToManyRel | ManyToOneRel,
) -> tuple[AnyForeignKey, AnyForeignKey | None]:
    if isinstance(relation, ManyToManyField):
        return through_columns(relation)
    if isinstance(relation, ManyToManyRel):
        declaring_end, other_end = through_columns(relation.field)
        return other_end, declaring_end
    return relation.field, None


def through_columns(field: AnyManyToMany) -> tuple[AnyForeignKey, AnyForeignKey]:
    """The keys in a many-to-many table: to the model that declares the field, and to the other."""
    meta = cast(type[Model], field.remote_field.through)._meta
    declaring_end = meta.get_field(field.m2m_field_name())
    other_end = meta.get_field(field.m2m_reverse_field_name())
    return cast(AnyForeignKey, declaring_end), cast(AnyForeignKey, other_end)
