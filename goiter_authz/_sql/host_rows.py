"""Fragments of SQL that find the host's rows by key, and follow the host's relations.

A host's key column is never cast in a lookup, which would keep its index from being used. The
value that it is compared with is converted instead.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple
from uuid import UUID

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import F, ForeignKey, Model, QuerySet
from django.db.models.sql import Query

from goiter_authz._core.field_paths import fields_along
from goiter_authz._core.keys import key_field, key_kind
from goiter_authz._core.registry import registry_cache
from goiter_authz._sql.builder import Parameters, SqlBuilder
from goiter_authz._sql.placeholders import Execution, ListPlaceholder, Values
from goiter_authz.models._references import key_column


class KeyedClause(NamedTuple):
    """A join or a FROM clause that leads to host rows, and the column that holds their keys."""

    clause: str
    key: str


# Keys


def prepare_keys(sql: SqlBuilder, model: type[Model], keys: Values) -> Values:
    """A model's keys in the form that the driver takes for its key column."""
    if key_kind(model) == "int":
        return keys
    if not isinstance(keys, ListPlaceholder):
        return _database_values(sql.connection, model, keys)

    def fill(execution: Execution) -> list[object]:
        return _database_values(execution.database.connection, model, keys.fill(execution))

    return ListPlaceholder(fill, many=keys.many)


def _database_values(
    connection: BaseDatabaseWrapper, model: type[Model], keys: Collection[object]
) -> list[object]:
    if key_kind(model) == "uuid":
        keys = [UUID(str(key)) for key in keys]
    field = key_field(model)
    return [field.get_db_prep_value(key, connection, prepared=True) for key in keys]


def select_rows_with_keys(
    sql: SqlBuilder, model: type[Model], keys: Values, leading_columns: Sequence[str] = ()
) -> str:
    """``SELECT <leading columns>, h.pk FROM <model> h WHERE h.pk IN <keys>``"""
    pk = f"h.{sql.pk_column(model)}"
    values = prepare_keys(sql, model, keys)
    condition = sql.in_list(pk, values)
    if key_kind(model) == "text":
        # The first test uses the index, but under the host's collation, which may ignore case.
        condition += f" AND {sql.in_list(sql.database.exact_text(pk), values)}"
    columns = ", ".join([*leading_columns, pk])
    return f"SELECT {columns} FROM {sql.table(model)} h WHERE {condition}"


def select_union_of_keys(sql: SqlBuilder, model: type[Model], selects: Sequence[str]) -> str:
    """The SELECT of a key set, from any number of selects of a model's keys."""
    if not selects:
        # No rows, but still a column of the right type.
        selects = [select_rows_with_keys(sql, model, [])]
    return f"SELECT k FROM {sql.define_table(['k'], selects)}"


def join_host_row(sql: SqlBuilder, model: type[Model], key: str) -> KeyedClause:
    """Join the row ``h`` that has a key. This shows that it exists, and how it spells its key."""
    pk = f"h.{sql.pk_column(model)}"
    return KeyedClause(sql.database.lookup_join(sql.table(model), "h", f"{pk} = {key}"), pk)


# References from our tables: a membership's "object" columns, and a rule's "target" columns


def referenced_key(sql: SqlBuilder, alias: str, prefix: str, model: type[Model]) -> str:
    """The key that a membership or rule refers to, in a form to look the host's row up by."""
    column = f"{alias}.{key_column(prefix, model)}"
    if key_kind(model) == "int":
        return column
    is_of_model = f"{alias}.{prefix}_type_id = {sql.content_type(model)}"
    return sql.database.text_as_key(column, model, only_when=is_of_model)


def refers_to(sql: SqlBuilder, alias: str, prefix: str, model: type[Model], key: str) -> str:
    """The condition that a membership or rule refers to a host's key, in a form to find it by."""
    if key_kind(model) != "int":
        key = sql.database.key_as_text(key, model)
    return (
        f"{alias}.{prefix}_type_id = {sql.content_type(model)} "
        f"AND {alias}.{key_column(prefix, model)} = {key}"
    )


# Relations. The ORM writes these joins, since it knows about to_field, inheritance and the rest.


def relation_pairs(sql: SqlBuilder, model: type[Model], paths: Sequence[str]) -> str:
    """A subquery of each row's key, ``authz_from``, with each key that a path leads to.

    That key is ``authz_to``. A row from which no path leads anywhere is left out.
    """
    selects = [select_pairs(sql, model, path) for path in paths]
    return f"({' UNION ALL '.join(selects)})"


def select_pairs(sql: SqlBuilder, model: type[Model], path: str) -> str:
    """The SELECT of the ``relation_pairs`` of one path."""
    text, parameters = _compile_pairs(model, path, sql.connection.alias)
    return sql.embed_compiled(text, parameters)


def rows_with_path_ends(sql: SqlBuilder, model: type[Model], paths: Sequence[str]) -> str:
    """A subquery of each row's key, ``authz_from``, with the key at the end of each to-one path.

    Those keys are ``authz_0``, ``authz_1`` and so on, and may be null.
    """
    text, parameters = _compile_path_ends(model, tuple(paths), sql.connection.alias)
    return f"({sql.embed_compiled(text, parameters)})"


def rows_with_columns(sql: SqlBuilder, model: type[Model], lookups: Sequence[str]) -> str:
    """Like ``rows_with_path_ends``, for any columns. A row with a null in one is left out."""
    columns = {f"authz_{number}": F(lookup) for number, lookup in enumerate(lookups)}
    rows: QuerySet[Model] = QuerySet(model)
    rows = rows.filter(**{f"{lookup}__isnull": False for lookup in lookups}).order_by()
    query = rows.values(authz_from=F("pk"), **columns).query
    return f"({sql.embed_compiled(*_compile(query, sql.connection.alias))})"


@registry_cache
def _compile_pairs(model: type[Model], path: str, using: str) -> tuple[str, Parameters]:
    rows: QuerySet[Model] = QuerySet(model)
    pairs = rows.values(authz_from=F("pk"), authz_to=F(f"{path}__pk")).order_by()
    return _compile(pairs.filter(authz_to__isnull=False).query, using)


@registry_cache
def _compile_path_ends(
    model: type[Model], paths: tuple[str, ...], using: str
) -> tuple[str, Parameters]:
    ends = {f"authz_{number}": F(f"{path}__pk") for number, path in enumerate(paths)}
    rows: QuerySet[Model] = QuerySet(model)
    return _compile(rows.values(authz_from=F("pk"), **ends).order_by().query, using)


def _compile(query: Query, using: str) -> tuple[str, Parameters]:
    text, parameters = query.get_compiler(using).as_sql()
    return text, parameters


def is_enforced_integer_path(model: type[Model], path: str) -> bool:
    """Does a path lead to an integer key, by foreign keys that the database enforces?

    If so, the key at its end can be trusted without reading that row: the row exists, and a
    number has only one spelling.
    """
    fields = list(fields_along(model, path))
    for field in fields:
        if not isinstance(field, ForeignKey):
            return False
        if not field.db_constraint or not field.model._meta.managed:  # type: ignore[attr-defined]
            return False
    return key_kind(fields[-1].related_model) == "int"


def join_relation_end(
    sql: SqlBuilder, model: type[Model], paths: Sequence[str], end_model: type[Model]
) -> KeyedClause:
    """Join the row that the ``relation_pairs`` aliased ``e`` lead to, unless there is no need."""
    if all(is_enforced_integer_path(model, path) for path in paths):
        return KeyedClause("", "e.authz_to")
    return join_host_row(sql, end_model, "e.authz_to")
