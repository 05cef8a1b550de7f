"""Inserts many rules that differ only in their object and scope, in one statement."""

from collections.abc import Iterable
from typing import Any

from django.db.models import Model

from goiter_authz._core.keys import key_kind
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz.models import RoleAccess


def insert_similar_rules(
    sql: SqlBuilder,
    sample: RoleAccess,
    model: type[Model] | None,
    rows: Iterable[tuple[str, str, Any]],
) -> None:
    """``rows`` are digests, scope keys and object keys. One that is there already is skipped."""
    columns = {
        str(field.column): sql.value(
            field.get_db_prep_save(getattr(sample, field.attname), sql.connection)
        )
        for field in RoleAccess._meta.fields
        if not field.primary_key
    }
    columns |= {"digest": "d.a", "scope_id": "d.b"}
    if model:
        is_int = key_kind(model) == "int"
        columns |= {"target_int": sql.as_key("d.c", model)} if is_int else {"target_text": "d.c"}
    table = sql.table(RoleAccess)
    skip = (
        f"ON DUPLICATE KEY UPDATE id = {table}.id"
        if sql.vendor == "mysql"
        else "ON CONFLICT DO NOTHING"
    )
    sql.execute(
        f"INSERT INTO {table} ({', '.join(map(sql.quote, columns))}) "
        f"SELECT {', '.join(columns.values())} FROM ({sql.data('abc', rows)}) d WHERE 1 = 1 {skip}"
    )


def select_rule_ids(sql: SqlBuilder, digests: list[str], source: str) -> dict[str, int]:
    test = f"{sql.among('digest', digests)} AND source = {sql.value(source)}"
    # A locking read sees what another transaction has just committed, at any isolation level.
    lock = sql.keep_rows if sql.vendor == "mysql" else ""
    return dict(sql.fetch(f"SELECT digest, id FROM {sql.table(RoleAccess)} WHERE {test} {lock}"))
