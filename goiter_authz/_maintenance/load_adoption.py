"""Keeps a load from handing its rules to a group or role that merely has the right name.

A tenant's manager can make and rename groups and roles in their scope. So only those at ROOT, and
those that a load made, are known by their name alone. A renamed one loses its ``source``.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping

from django.db.models import Model

from goiter_authz._core.batches import batches
from goiter_authz._core.wording import quoted
from goiter_authz._languages.files.name_syntax import format_ref
from goiter_authz._languages.files.problems import Problems
from goiter_authz.models import AuditEntry, Group, Role
from goiter_authz.models._base import NamedRow
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._references import unfiltered

_NO_SOURCE = ""


class AdoptionGuard:
    """Notes the groups and roles that a load changes or builds on, and then vets them.

    A load that adds nothing to a row, such as that of a dump into its own database, adopts nothing.
    """

    def __init__(self) -> None:
        self._keys_by_table: dict[type[NamedRow], set[int]] = defaultdict(set)
        self._definitions: dict[NamedRow, tuple[str, str]] = {}

    def note_definition(self, stored: NamedRow, where: str, source: str) -> None:
        """A file defines a group or role that exists already."""
        self._definitions[stored] = (where, source)

    def note_written(self, rows: Iterable[Model]) -> None:
        for row in rows:
            if isinstance(row, NamedRow):
                self._keys_by_table[type(row)].add(row.pk)
            for field in row._meta.concrete_fields:
                if field.related_model in (Group, Role) and getattr(row, field.attname):
                    table = Group if field.related_model is Group else Role
                    self._keys_by_table[table].add(getattr(row, field.attname))

    def adopt_defined_rows(self) -> None:
        """Mark the rows that the files define as theirs, whoever made them."""
        for row, (_where, source) in self._definitions.items():
            if _could_be_a_managers(row):
                unfiltered(type(row)).filter(pk=row.pk).update(source=source)

    def refuse_foreign_rows(self, problems: Problems) -> None:
        for table, keys in self._keys_by_table.items():
            undefined_rows = []
            for row in _rows_of_managers(table, keys):
                if row in self._definitions:
                    where, _source = self._definitions[row]
                    problems.add(where, _not_ours(row))
                else:
                    undefined_rows.append(row)
            # A file that names a row without defining it means one that was made by hand. But
            # it cannot have meant one that has since taken the place of another.
            for row in _replacements(table, undefined_rows):
                problems.add(_describe(row), _has_taken_the_name(row))


def _could_be_a_managers(row: NamedRow) -> bool:
    # An object's own group is identified by its scope, and cannot be renamed.
    is_own_group = isinstance(row, Group) and row.name == OWN_GROUP
    return row.source == _NO_SOURCE and row.scope_type_id is not None and not is_own_group


def _rows_of_managers(table: type[NamedRow], keys: Collection[int]) -> Iterator[NamedRow]:
    for batch in batches(sorted(keys)):
        rows = unfiltered(table).filter(pk__in=batch).order_by("pk")
        yield from filter(_could_be_a_managers, rows)


def _replacements(table: type[NamedRow], rows: Collection[NamedRow]) -> list[NamedRow]:
    """The rows that, by the audit log, a person gave a name that another row had before."""
    rows_by_name = {(row.scope_type_id, row.scope_id, row.name): row for row in rows}
    had_a_predecessor = set()
    named_by_a_person = set()
    for scope_ids in batches(list({row.scope_id for row in rows})):
        entries = unfiltered(AuditEntry).filter(kind=table._meta.model_name, scope_id__in=scope_ids)
        for entry in entries.iterator():
            before: Mapping[str, object] = entry.before or {}
            after: Mapping[str, object] = entry.after or {}
            if before.get("name") == after.get("name"):
                continue
            successor = rows_by_name.get((entry.scope_type_id, entry.scope_id, before.get("name")))
            if successor is not None and successor.pk != before.get("id"):
                had_a_predecessor.add(successor)
            named = rows_by_name.get((entry.scope_type_id, entry.scope_id, after.get("name")))
            if named is not None and named.pk == after.get("id") and entry.actor:
                named_by_a_person.add(named)
    return [row for row in rows if row in had_a_predecessor and row in named_by_a_person]


def _describe(row: NamedRow) -> str:
    return f"{row._meta.model_name} {quoted(row.name)} at {format_ref(row._scope_ref)}"


def _not_ours(row: NamedRow) -> str:
    return (
        f"The {_describe(row)} exists already, and no load made it under that name. A manager of "
        "that scope may have. Rename or delete it or, if it is the one that the file means, load "
        "with --adopt."
    )


def _has_taken_the_name(row: NamedRow) -> str:
    kind = row._meta.model_name
    return (
        f"Somebody gave it the name of an earlier {kind}, which may be the one that the files "
        f"mean. If they do mean this {kind}, define it in them, and load with --adopt."
    )
