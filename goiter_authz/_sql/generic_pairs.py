"""Joins rows to the scopes that their ``GenericForeignKey`` names.

The object id column can hold anything: keys of other models, and junk. It names a row only if it
spells that row's key exactly, and nothing in it may make a cast fail.
"""

from django.db.models import Model

from goiter_authz._core.field_paths import fields_along
from goiter_authz._core.generic_keys import GenericKey, models_standing_for
from goiter_authz._core.keys import key_field, key_kind
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.host_rows import rows_with_columns
from goiter_authz._sql.placeholders import own_content_type_placeholder

# A row for each spelling of a UUID. A planner can look a join up by index, but not always an OR.
_UUID_SPELLINGS = "(SELECT '-' AS hyphen UNION ALL SELECT '') f"


def generic_pairs(
    sql: SqlBuilder, model: type[Model], generic_key: GenericKey, scope_model: type[Model]
) -> str:
    """A SELECT of each row's key, ``authz_from``, with the key of its scope, ``authz_to``."""
    # SELECT c.authz_from, s.pk FROM <rows> c, <scopes> s
    # WHERE c.type IN (...) AND s.pk = <c.id as a key> AND c.id = <s.pk as an object id>
    #
    # With both equations, either table can be reached from the other by its index. Together they
    # also make the match exact: "007" leads to 7, but 7 does not lead back to it.
    database = sql.database
    rows = rows_with_columns(sql, model, [generic_key.type_lookup, generic_key.id_lookup])
    row_type, object_id = "c.authz_0", "c.authz_1"
    scope_key = f"s.{sql.pk_column(scope_model)}"
    tables = [f"{rows} c", f"{sql.table(scope_model)} s"]

    type_ids = [
        sql.parameter(own_content_type_placeholder(named_model))
        for named_model in models_standing_for(scope_model)
    ]
    conditions = [f"{row_type} IN ({', '.join(type_ids)})"]

    if not generic_key.can_name(scope_model):
        conditions.append("1 = 0")
    elif generic_key.id_kind == key_kind(scope_model) == "int":
        conditions.append(f"{object_id} = {scope_key}")
    else:
        *_, id_field = fields_along(model, generic_key.id_lookup)
        id_text = database.column_as_text(object_id, generic_key.id_kind)
        key_text = database.key_as_text(scope_key, scope_model)
        if key_kind(scope_model) == "uuid" and generic_key.id_kind == "text":
            tables.append(_UUID_SPELLINGS)
            key_text = f"REPLACE({key_text}, '-', f.hyphen)"
        as_key = database.any_text_as_value(id_text, key_field(scope_model), sql.parameter)
        as_object_id = database.any_text_as_value(key_text, id_field, sql.parameter)
        conditions += [f"{scope_key} = {as_key}", f"{object_id} = {as_object_id}"]

    return (
        f"SELECT c.authz_from, {scope_key} AS authz_to FROM {', '.join(tables)} "
        f"WHERE {' AND '.join(conditions)}"
    )
