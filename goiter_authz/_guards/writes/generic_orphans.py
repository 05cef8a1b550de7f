"""No foreign key holds a generic key to its row, so it can outlive that row.

A new row with the old key would then take in whatever still names it, from whichever tenant.
"""

from collections.abc import Sequence

from django.core.exceptions import ValidationError
from django.db.models import Model

from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.batches import batches
from goiter_authz._core.field_paths import fields_along
from goiter_authz._core.generic_keys import GenericKey, models_standing_for, object_ids_for
from goiter_authz._core.model_config import ModelConfig, all_model_configs, key_or_none
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._guards.writes.refusals import may_not_leave_tenant
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz.models._references import own_content_type_id, unfiltered


def check_adopted_rows(guard: WriteGuard, table: type[Model], objects: Sequence[Model]) -> None:
    """Before an INSERT: require ``manage_access`` on the rows that name a key which it chose."""
    for config in all_model_configs():
        for relation in config.parent_relations:
            if relation.generic_key is None or relation.model is not table:
                continue
            object_ids = []
            for obj in objects:
                key = key_or_none(relation.config, obj.pk)
                if key is not None:
                    object_ids += object_ids_for(key, table)
            orphans = _rows_naming(config, relation.generic_key, table, object_ids)

            context = guard.context()
            prefetch_objects(context, orphans, MANAGE_ACCESS)
            for row in orphans:
                if not evaluate(context, MANAGE_ACCESS, row).allowed:
                    raise may_not_leave_tenant(guard.accessor, row)


def _rows_naming(
    config: ModelConfig, generic_key: GenericKey, model: type[Model], object_ids: list[str]
) -> list[Model]:
    *_, id_field = fields_along(config.model, generic_key.id_lookup)
    values = []
    for object_id in object_ids:
        try:
            value = id_field.to_python(object_id)
        except ValidationError:
            continue  # the column cannot hold it
        if not isinstance(value, int) or abs(value) < 2**63:
            values.append(value)

    type_ids = [own_content_type_id(named_model) for named_model in models_standing_for(model)]
    of_model = unfiltered(config.model).filter(**{f"{generic_key.type_lookup}__in": type_ids})
    rows: list[Model] = []
    for batch in batches(values):
        rows += of_model.filter(**{f"{generic_key.id_lookup}__in": batch})
    return rows
