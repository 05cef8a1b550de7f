"""Column and index types. Migrations import them from here, so they must not move."""

from typing import TYPE_CHECKING, Any

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper

from goiter_authz._databases.mariadb import EXACT_COLLATION

if TYPE_CHECKING:
    _CharField = models.CharField[Any, Any]
else:
    _CharField = models.CharField


class ExactCharField(_CharField):
    """Text in which case, accents and trailing spaces count, on every database."""

    def db_parameters(self, connection: BaseDatabaseWrapper) -> Any:
        parameters: dict[str, Any] = dict(super().db_parameters(connection))
        if connection.vendor == "mysql":
            parameters["collation"] = EXACT_COLLATION
        return parameters


class DigestField(ExactCharField):
    """Filled from the row's ``_digest()`` on each write, ``bulk_create`` included."""

    def pre_save(self, model_instance: Any, add: bool) -> Any:
        setattr(model_instance, self.attname, model_instance._digest())
        return getattr(model_instance, self.attname)


class SparseIndex(models.Index):
    """Leaves out the rows whose first column is null, where the database can.

    Most of these columns are null in most rows, which would also mislead SQLite's statistics.
    """

    def create_sql(self, model: Any, schema_editor: Any, *args: Any, **kwargs: Any) -> Any:
        can = schema_editor.connection.features.supports_partial_indexes
        present = models.Q(**{f"{self.fields[0]}__isnull": False}) if can else None
        index = models.Index(fields=self.fields, name=self.name, condition=present)
        return index.create_sql(model, schema_editor, *args, **kwargs)


def cascade(collector: Any, field: Any, sub_objs: Any, using: str) -> None:
    """Django's own first sets a nullable key to null on MariaDB, which our constraints forbid."""
    source = field.remote_field.model
    collector.collect(sub_objs, source=source, source_attr=field.name, fail_on_restricted=False)


def optional_key(to: Any, related_name: str = "+") -> Any:
    options: Any = {"null": True, "blank": True, "related_name": related_name, "db_index": False}
    return models.ForeignKey(to, cascade, **options)
