"""An INSERT, UPDATE or DELETE that the ORM is about to run.

Only this module and ``interception`` look inside Django's query objects.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias, cast

from django.core.exceptions import ValidationError
from django.db.models import Model, QuerySet
from django.db.models.constants import OnConflict
from django.db.models.lookups import In
from django.db.models.sql import InsertQuery, Query, UpdateQuery

from goiter_authz._core.registry import concrete_model
from goiter_authz._guards.type_aliases import ModelField

# Some columns of one row, by the fields' attnames.
RowValues: TypeAlias = Mapping[str, object]


class Statement:
    """A write to the table of one concrete model. A multi-table child's save makes several."""

    def __init__(self, query: Query, using: str) -> None:
        self._query = query
        self.using = using
        self.table = concrete_model(cast(type[Model], query.model))

    def _read_matching_rows(self, fields: Iterable[ModelField]) -> list[RowValues]:
        """Run the statement's WHERE clause as a SELECT of the key and these columns."""
        select = self._query.chain(klass=Query)
        select.clear_ordering(force=True)
        select.select_for_update = False
        key_name = self.table._meta.pk.attname
        names = dict.fromkeys([key_name, *(field.attname for field in fields)])
        rows: QuerySet[Model] = QuerySet(select.model, query=select, using=self.using)
        # A join in the WHERE clause can repeat a row.
        return list({row[key_name]: row for row in rows.values(*names)}.values())


class Insert(Statement):
    def __init__(self, query: InsertQuery, using: str) -> None:
        super().__init__(query, using)
        self.objects: Sequence[Model] = query.objs
        on_conflict = vars(query)["on_conflict"]
        self.may_overwrite = on_conflict == OnConflict.UPDATE
        self.may_skip_rows = on_conflict == OnConflict.IGNORE

    def new_rows(self) -> list[RowValues]:
        fields = self.table._meta.local_concrete_fields
        names = [field.attname for field in fields if not field.generated]
        return [{name: getattr(obj, name) for name in names} for obj in self.objects]


class Update(Statement):
    def __init__(self, query: UpdateQuery, using: str) -> None:
        super().__init__(query, using)
        self.new_values: dict[ModelField, object] = {}
        for field, _model, value in vars(query)["values"]:
            if isinstance(value, Model) and field.remote_field:
                value = value.prepare_database_save(field)
            self.new_values[field] = value

    @property
    def sets_every_column(self) -> bool:
        """True for a plain ``save()``, which writes a column whether or not it has changed."""
        return all(
            field in self.new_values or field.primary_key or field.generated
            for field in self.table._meta.local_concrete_fields
        )

    def matching_rows(self, more_fields: Iterable[ModelField] = ()) -> list[RowValues]:
        """The rows as they are now, with each column that the statement sets."""
        return self._read_matching_rows([*self.new_values, *more_fields])

    def changed_fields(self, row: RowValues) -> list[ModelField]:
        """The fields that would change in a row. One that is set by an expression counts."""
        return [
            field
            for field, value in self.new_values.items()
            if not is_same_value(field, row[field.attname], value)
        ]


class Delete(Statement):
    def matching_rows(self) -> list[RowValues]:
        """The rows as they are now, with their foreign keys."""
        fields = self.table._meta.local_concrete_fields
        return self._read_matching_rows(field for field in fields if field.is_relation)

    def listed_keys(self) -> list[object] | None:
        """The keys in ``WHERE pk IN (...)``, as ``delete()`` writes it. None for other clauses."""
        where = self._query.where
        if where.negated or len(where.children) != 1:
            return None
        (lookup,) = where.children
        if not isinstance(lookup, In) or not isinstance(lookup.rhs, list | tuple):
            return None
        if getattr(lookup.lhs, "target", None) != self.table._meta.pk:
            return None
        return list(lookup.rhs)


def is_expression(value: object) -> bool:
    """Will the database compute this value?"""
    return hasattr(value, "resolve_expression")


def is_same_value(field: ModelField, stored: object, given: object) -> bool:
    """Would writing ``given`` leave the column as it is? In doubt, it would not."""
    if is_expression(given):
        return False
    try:
        return bool(field.to_python(given) == field.to_python(stored))
    except (TypeError, ValidationError, ValueError):
        return False
