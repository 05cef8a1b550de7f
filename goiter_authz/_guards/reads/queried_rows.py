"""Which registered rows a query passes, whether it returns them, counts them or joins them."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

from django.apps import apps
from django.db.models import Model, QuerySet
from django.db.models.expressions import Col
from django.db.models.sql import Query
from django.db.models.sql.compiler import SQLCompiler
from django.db.models.sql.where import WhereNode

from goiter_authz._core.registry import is_registered
from goiter_authz._guards.relations import many_to_many_ends, related_model, target_field_name
from goiter_authz._guards.type_aliases import AnyQuerySet
from goiter_authz.models._references import unfiltered

_KEY = "authz_passed_key"
_WRITES = ("INSERT", "UPDATE", "DELETE")


class QueriedRows(NamedTuple):
    """The rows of one table of a query. ``keys`` is a subquery."""

    model: type[Model]
    keys: AnyQuerySet


def rows_of_running_query(sql: str) -> list[QueriedRows]:
    """Call it from an execute wrapper. It finds nothing in raw SQL."""
    compiler = _running_compiler()
    if compiler is None or sql.startswith(_WRITES):
        return []
    return list(_rows_of(compiler.query, compiler, sql))


def _running_compiler() -> SQLCompiler | None:
    """Django gives an execute wrapper only the SQL, so the query is found up the stack."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "execute_sql":
            caller = frame.f_locals.get("self")
            if isinstance(caller, SQLCompiler):
                return caller
        frame = frame.f_back
    return None


def _rows_of(query: Query, compiler: SQLCompiler, sql: str) -> Iterator[QueriedRows]:
    inner_query = getattr(query, "inner_query", None)  # an aggregate over a slice has one
    parts = [inner_query] if inner_query is not None else query.combined_queries
    if parts:
        for part in parts:
            yield from _rows_of(part, compiler, sql)
        return

    # The joins of select_related() and order_by() are released once the SQL has been written.
    aliases = [
        alias
        for alias in query.alias_map
        if query.alias_refcount[alias] or _is_used_in(sql, alias, compiler)
    ]
    if not query.alias_map and query.model is not None:
        query = query.clone()
        aliases = [str(query.get_initial_alias())]
    for alias in aliases:
        model = _registered_model_of(query.alias_map[alias].table_name)
        if model is not None:
            yield QueriedRows(model, _values_of(query, aliases, model._meta.pk.get_col(alias)))
    if query.model is None:
        return
    # Django counts the members of a many-to-many relation by their links alone.
    for end in many_to_many_ends(query.model):
        model = related_model(end)
        if is_registered(model):
            targets = _values_of(query, aliases, end.get_col(aliases[0]))
            rows = unfiltered(model).filter(**{f"{target_field_name(end)}__in": targets})
            yield QueriedRows(model, rows.values("pk"))


def _is_used_in(sql: str, alias: str, compiler: SQLCompiler) -> bool:
    """Before 6.1, Django leaves an alias of its own making, such as T3, unquoted."""
    return f"{compiler.connection.ops.quote_name(alias)}." in sql or f"{alias}." in sql


def _registered_model_of(table: str) -> type[Model] | None:
    for model in apps.get_models():
        if model._meta.db_table == table and not model._meta.proxy and is_registered(model):
            return model
    return None


def _values_of(query: Query, aliases: list[str], column: Col) -> AnyQuerySet:
    """Select one column instead. Limits go, since which row is picked tells of the others."""
    keys: Any = query.clone()  # the stubs lack some of these
    for used_alias in aliases:
        keys.ref_alias(used_alias)
    keys.clear_limits()
    keys.clear_ordering(force=True)
    keys.clear_select_clause()
    keys.distinct = keys.select_for_update = False
    keys.distinct_fields = ()
    keys.group_by = None
    keys.annotations = {}
    before_grouping, _having, _qualify = keys.where.split_having_qualify(must_group_by=True)
    keys.where = before_grouping or WhereNode()
    keys.add_annotation(column, _KEY)
    rows: AnyQuerySet = QuerySet(query.model, keys)
    return rows.values(_KEY)
