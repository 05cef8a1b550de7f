"""Tells from the text of a statement whether it writes to a table that decisions depend on.

The test is rough, and errs towards yes: a wrong yes only costs a fresh read.
"""

import re
from typing import cast

from django.apps import apps
from django.db.models import ManyToManyField, ManyToManyRel, Model

from goiter_authz._core.field_paths import fields_along
from goiter_authz._core.membership_tables import membership_tables
from goiter_authz._core.model_config import ModelConfig, all_model_configs
from goiter_authz._core.registry import registry_cache
from goiter_authz._core.user_model import user_model
from goiter_authz._databases.base import CTE_PREFIX

_READ_PREFIXES = ("SELECT", f"WITH RECURSIVE {CTE_PREFIX}")
_WRITE_KEYWORD = re.compile(r"\b(INSERT|UPDATE|DELETE|REPLACE|MERGE|TRUNCATE)\s", re.IGNORECASE)
_SCHEMA_SWITCH = re.compile(
    r"\s*(USE\s|(RE)?SET\s+((SESSION|LOCAL)\s+)?(search_path|SCHEMA)\b"
    r"|SELECT\s+(pg_catalog\.)?set_config\s*\()",
    re.IGNORECASE,
)


def is_schema_switch(sql: str) -> bool:
    """Might the same table names mean other tables after this statement?"""
    return _SCHEMA_SWITCH.match(sql) is not None


def is_write(sql: str) -> bool:
    if sql.startswith(_READ_PREFIXES):
        return False
    return _WRITE_KEYWORD.search(sql) is not None


def names_watched_table(sql: str) -> bool:
    return _watched_table_pattern().search(sql) is not None


@registry_cache
def _watched_table_pattern() -> re.Pattern[str]:
    tables = [re.escape(model._meta.db_table.strip('"')) for model in _watched_models()]
    return re.compile(rf"\b({'|'.join(tables)})\b", re.IGNORECASE)


def _watched_models() -> set[type[Model]]:
    """The policy, the users, the registered models, and what scopes, owners and seats read."""
    models: set[type[Model]] = {user_model()}
    for app_label in ("goiter_authz", "auth"):
        models.update(apps.get_app_config(app_label).get_models())
    for config in all_model_configs():
        models.add(config.model)
        models.update(_models_along_paths(config))
    for table in membership_tables():
        models.update(column.table for column in table.columns)

    # Part of a row can be in the table of a parent model, or in a many-to-many table.
    for model in list(models):
        models.update(model._meta.get_parent_list())
    for model in list(models):
        for field in model._meta.many_to_many:
            models.add(_through_model(field))
    return models


def _models_along_paths(config: ModelConfig) -> list[type[Model]]:
    paths = [relation.path for relation in config.parent_relations if relation.path]
    paths += [relation.path for relation in config.owners]
    models = []
    for path in paths:
        for field in fields_along(config.model, path):
            if field.related_model:  # a generic key leads only to registered models
                models.append(field.related_model)
            if field.many_to_many:
                models.append(_through_model(field))
    return models


def _through_model(field: "ManyToManyField[Model, Model] | ManyToManyRel") -> type[Model]:
    """The model of a many-to-many relation's own table, from either end of the relation."""
    through = getattr(field, "through", None)  # the reverse end has it, as do some custom fields
    if through is None:
        through = cast(ManyToManyRel, field.remote_field).through
    return cast(type[Model], through)
