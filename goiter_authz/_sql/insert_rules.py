"""Inserts many rules that differ only in their object and scope, in one statement."""

from collections.abc import Iterable

from django.db.models import Model

from goiter_authz._core.keys import Key, key_kind
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz.models import RoleAccess


def insert_similar_rules(
    sql: SqlBuilder,
    sample: RoleAccess,
    model: type[Model] | None,
    rows: Iterable[tuple[str, str, Key | None]],
) -> None:
    """Insert a copy of ``sample`` for each row of digest, scope key and object key.

    A rule that is already there is skipped. ``model`` is that of the objects. If it is None, the
    rules are not on single objects, and the object keys are ignored.
    """
    # INSERT INTO <rules> (action, ..., digest, scope_id, target_int)
    # SELECT %s, ..., d.a, d.b, d.c FROM (<the rows>) d WHERE 1 = 1 ON CONFLICT DO NOTHING
    #
    # What the rules share is sent once, and not once for each. Without a WHERE, SQLite would take
    # the ON for part of a join.
    values_by_column = {}
    for field in RoleAccess._meta.fields:
        if not field.primary_key:
            value = field.get_db_prep_save(getattr(sample, field.attname), sql.connection)
            values_by_column[str(field.column)] = sql.parameter(value)
    values_by_column["digest"] = "d.a"
    values_by_column["scope_id"] = "d.b"
    if model is not None:
        if key_kind(model) == "int":
            values_by_column["target_int"] = sql.database.text_as_key("d.c", model)
        else:
            values_by_column["target_text"] = "d.c"

    table = sql.table(RoleAccess)
    columns = ", ".join(sql.quote(column) for column in values_by_column)
    values = ", ".join(values_by_column.values())
    differences = sql.select_text_rows(["a", "b", "c"], rows)
    sql.execute(
        f"INSERT INTO {table} ({columns}) SELECT {values} FROM ({differences}) d WHERE 1 = 1 "
        f"{sql.database.skip_duplicates_clause(table)}"
    )


def select_rule_ids(sql: SqlBuilder, digests: list[str], source: str) -> dict[str, int]:
    """The ids of stored rules by digest, including any that another transaction just committed."""
    rows = sql.fetch(
        f"SELECT digest, id FROM {sql.table(RoleAccess)} "
        f"WHERE {sql.in_list('digest', digests)} AND source = {sql.parameter(source)} "
        f"{sql.database.read_latest_clause}"
    )
    return dict(rows)
