"""Column and index types. Migrations import them from here, so they must not move."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.backends.ddl_references import Statement
from django.db.models.deletion import Collector

from goiter_authz._databases import database_for, is_supported

# CharField is generic in the type stubs, but cannot be subscripted at run time.
if TYPE_CHECKING:
    _CharField = models.CharField[Any, Any]
else:
    _CharField = models.CharField


class ExactCharField(_CharField):
    """Text in which case, accents and trailing spaces count, on every database.

    MariaDB's default collation ignores all three, so a rule on the key "a" would cover "A" too.
    """

    def db_parameters(self, connection: BaseDatabaseWrapper) -> Any:
        parameters = dict(super().db_parameters(connection))
        if is_supported(connection) and database_for(connection).exact_collation:
            parameters["collation"] = database_for(connection).exact_collation
        return parameters


class DigestField(ExactCharField):
    """A column that is filled from the row's ``_digest()`` method whenever the row is written.

    It is done here rather than in ``save()`` so that ``bulk_create()`` fills it too.
    """

    def pre_save(self, model_instance: models.Model, add: bool) -> str:
        digest: str = model_instance._digest()  # type: ignore[attr-defined]
        setattr(model_instance, self.attname, digest)
        return digest


class SparseIndex(models.Index):
    """An index that leaves out the rows whose first column is null, where the database can.

    Most of these columns are null in most rows. Indexing those rows would waste space, and would
    mislead SQLite's statistics.
    """

    def create_sql(
        self,
        model: type[models.Model],
        schema_editor: BaseDatabaseSchemaEditor,
        *args: Any,
        **kwargs: Any,
    ) -> Statement:
        # CREATE INDEX name ON table (first, ...) [WHERE first IS NOT NULL]
        # The condition is added only here, so that one migration serves every database.
        condition = None
        if schema_editor.connection.features.supports_partial_indexes:
            first_column = self.fields[0]
            condition = models.Q(**{f"{first_column}__isnull": False})
        index = models.Index(fields=self.fields, name=self.name, condition=condition)
        return index.create_sql(model, schema_editor, *args, **kwargs)


def cascade(
    collector: Collector,
    field: models.ForeignKey[Any, Any],
    sub_objs: models.QuerySet[models.Model],
    using: str,
) -> None:
    """An ``on_delete`` like ``CASCADE``, except that it never sets the key to null.

    On MariaDB, Django's own sets a nullable key to null before it deletes the row, and our check
    constraints forbid that.
    """
    collector.collect(
        sub_objs,
        source=field.remote_field.model,
        source_attr=field.name,
        fail_on_restricted=False,
    )


def optional_key(
    to: type[models.Model] | str, related_name: str = "+"
) -> models.ForeignKey[Any, Any]:
    """Return a nullable, cascading foreign key. The model declares any index that it needs."""
    return models.ForeignKey(
        to, on_delete=cascade, null=True, blank=True, related_name=related_name, db_index=False
    )
