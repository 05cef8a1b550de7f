"""Which columns, of which tables, a field path or a ``Q`` object reads."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

from django.core.exceptions import FieldDoesNotExist
from django.db.models import (
    F,
    Field,
    ForeignKey,
    Func,
    ManyToManyField,
    ManyToManyRel,
    ManyToOneRel,
    Model,
    Q,
    QuerySet,
    Subquery,
)
from django.db.models.expressions import BaseExpression, RawSQL
from django.db.models.functions import Now
from django.db.models.sql import Query

from goiter_authz._core.field_paths import InvalidPath
from goiter_authz._core.registry import concrete_model


class ReadColumn(NamedTuple):
    """A column, and how to find the rows of the starting model that read a row of its table.

    They are those whose ``lookup`` equals that row's ``join_field``.
    """

    field: Field[Any, Any]
    join_field: Field[Any, Any]
    lookup: str

    @property
    def table(self) -> type[Model]:
        return concrete_model(self.field.model)


def columns_in(model: type[Model], where: Q) -> set[ReadColumn]:
    """Raises ``InvalidPath`` if the filter holds something whose reads cannot be told."""
    columns: set[ReadColumn] = set()
    for part in _parts_of(where):
        if isinstance(part, QuerySet | Query | Subquery | RawSQL):
            raise InvalidPath("subqueries and raw SQL hide which tables they read.")
        if isinstance(part, Func) and not part.source_expressions and type(part) is not Now:
            raise InvalidPath(f"{part!r} can change without any write. Only Now() may.")
        if isinstance(part, F):
            columns.update(columns_along(model, vars(part)["name"]))
    return columns


def reads_the_clock(where: Q) -> bool:
    return any(isinstance(part, Now) for part in _parts_of(where))


def _parts_of(node: object) -> Iterator[object]:
    """Yield everything in a filter. The left side of a lookup comes as an ``F``."""
    yield node
    children: list[object] = []
    if isinstance(node, Q):
        for child in node.children:
            if isinstance(child, tuple):
                lookup, value = child
                children += [F(lookup), value]
            else:
                children.append(child)
    elif isinstance(node, list | tuple | set | frozenset):
        children += node
    elif isinstance(node, BaseExpression):
        children += node.get_source_expressions()
    for child_node in children:
        yield from _parts_of(child_node)


def columns_along(model: type[Model], path: str) -> Iterator[ReadColumn]:
    """The path ends at the first name that is no field, such as ``gte``."""
    prefix = ""
    for name in path.split("__"):
        try:
            field = model._meta.pk if name == "pk" else model._meta.get_field(name)
        except FieldDoesNotExist:
            return
        if isinstance(field, ManyToManyField | ManyToManyRel | ManyToOneRel):
            yield from _columns_of_links(field, prefix)
        elif isinstance(field, Field) and field.concrete:
            yield from _columns_of_field(field, prefix)
        else:
            raise InvalidPath(f"{name!r} is neither a column nor an ordinary relation.")
        if not field.is_relation:
            return
        prefix += f"{field.name}__"
        model = cast(type[Model], field.related_model)


def _columns_of_field(field: Field[Any, Any], prefix: str) -> Iterator[ReadColumn]:
    meta = field.model._meta
    # A generated column can follow any other column of its row.
    for read_field in meta.local_concrete_fields if field.generated else [field]:
        yield ReadColumn(read_field, meta.pk, prefix + meta.pk.name)
    if isinstance(field, ForeignKey):
        yield from _referenced_column(field, f"{prefix}{field.name}__")


def _columns_of_links(
    relation: ManyToManyField[Model, Model] | ManyToManyRel | ManyToOneRel, prefix: str
) -> Iterator[ReadColumn]:
    """For a relation that is stored in another table, whose rows point back at ours."""
    # The first join leads into that table, and for a many-to-many relation a second leads out.
    first_join, *other_joins = cast(Any, relation).path_infos
    back_key = first_join.join_field.field
    lookup = prefix + back_key.target_field.name
    yield ReadColumn(back_key, back_key, lookup)
    yield from _referenced_column(back_key, prefix)
    for join in other_joins:
        if join.join_field.model is back_key.model:
            yield ReadColumn(join.join_field, back_key, lookup)
            yield from _referenced_column(join.join_field, f"{prefix}{relation.name}__")


def _referenced_column(key: ForeignKey[Model, Model], prefix: str) -> Iterator[ReadColumn]:
    """With ``to_field``, a join also depends on a column of the row that it leads to."""
    if not key.target_field.primary_key:
        yield from _columns_of_field(key.target_field, prefix)
    yield from columns_of_child_row(key.related_model, prefix)


def columns_of_child_row(model: type[Model], prefix: str = "") -> Iterator[ReadColumn]:
    """A multi-table child exists only once its own table has a row, whichever columns are read."""
    meta = concrete_model(model)._meta
    if meta.parents:
        yield ReadColumn(meta.pk, meta.pk, prefix + meta.pk.name)
