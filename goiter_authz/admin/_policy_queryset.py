"""The queryset behind the policy's admin pages."""

from typing import Self

from django.db.models import Model, QuerySet

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.wording.reader_names import ReaderNames
from goiter_authz._policy_editor.audit_entries import redact_entries
from goiter_authz._policy_editor.visibility import managed_policy_rows
from goiter_authz.models import AuditEntry


class ManagedRows(QuerySet[Model]):
    """The rows that a manager may see, each with a ``str()`` that names nothing hidden from them.

    Django prints ``str()`` in titles, lists, messages and its log of recent actions. Dealing with
    it where the rows are loaded covers them all.
    """

    reader: AccessorContext

    @classmethod
    def of(cls, reader: AccessorContext, table: type[Model]) -> Self:
        managed = managed_policy_rows(reader, table)
        rows = cls(table, query=managed.query, using=managed.db)
        rows.reader = reader
        return rows

    def _clone(self) -> Self:
        clone: Self = super()._clone()  # type: ignore[misc]  # the stubs lack this method
        clone.reader = self.reader
        return clone

    def _fetch_all(self) -> None:
        was_loaded = self._result_cache is not None
        super()._fetch_all()
        if was_loaded:
            return
        rows = [row for row in self._result_cache or () if isinstance(row, Model)]
        if self.model is AuditEntry:
            redact_entries(self.reader, [row for row in rows if isinstance(row, AuditEntry)])
        else:
            ReaderNames(self.reader).prepare(rows)
