"""Chooses the rows that go into a dump.

A rule or a membership whose object or scope is gone decides nothing, and is left out. A group or a
role whose scope is gone may still pass a deny on, so it is kept if anything in the dump uses it.
"""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from django.core.exceptions import ObjectDoesNotExist

from goiter_authz._core.keys import RowRef
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz.models import GroupMember, RoleAccess
from goiter_authz.models._base import MAX_NAME_LENGTH, NamedRow
from goiter_authz.models._link import Link
from goiter_authz.models._references import unfiltered

Warn = Callable[[str], None]

_Row = TypeVar("_Row", bound=NamedRow | RoleAccess | GroupMember)
_Named = TypeVar("_Named", bound=NamedRow)


def live_rows(rows: Iterable[_Row], within: RowRef | None = None) -> list[_Row]:
    """The rows whose scope and object still exist, and whose scope lies ``within`` if given."""
    readable = []
    all_refs: list[RowRef | None] = []
    for row in rows:
        try:
            scope, obj = _scope_and_object(row)
        except ObjectDoesNotExist:  # the model itself is gone
            continue
        readable.append((row, scope, obj))
        all_refs += [scope, obj]
    relations = Snapshot(fresh=True).relations_at(all_refs)

    live = []
    for row, scope, obj in readable:
        if scope is not None and scope not in relations:
            continue
        if obj is not None and obj not in relations:
            continue
        if within is None or (scope is not None and within in relations[scope].scopes):
            live.append(row)
    return live


def _scope_and_object(
    row: NamedRow | RoleAccess | GroupMember,
) -> tuple[RowRef | None, RowRef | None]:
    if isinstance(row, GroupMember):
        return None, row._object_ref
    if isinstance(row, RoleAccess):
        return row._scope_ref, row._target_ref
    return row._scope_ref, None


class NamedRows(Generic[_Named]):
    """The groups, or the roles, of one dump. ``used`` has the keys of those that its rules name."""

    def __init__(
        self,
        table: type[_Named],
        link_table: type[Link],
        within: RowRef | None,
        used: set[int | None],
        warn: Warn,
    ) -> None:
        self.links: list[tuple[int, int]] = list(
            unfiltered(link_table).order_by("pk").values_list(*link_table.ends)
        )
        all_rows = {row.pk: row for row in unfiltered(table).order_by("pk")}
        # Those that the dump can name, and those of them that it also defines.
        self.by_key = {row.pk: row for row in live_rows(all_rows.values())}
        self.defined = live_rows(self.by_key.values(), within)

        orphans = all_rows.keys() - self.by_key.keys()
        for key in sorted(self._orphans_in_use(orphans, used)):
            row = all_rows[key]
            self._move_to_root(row, warn)
            self.by_key[key] = row
            self.defined.append(row)

    def _orphans_in_use(self, orphans: set[int], used: set[int | None]) -> set[int]:
        """Those that a rule names, or that links connect to something in the dump."""
        in_dump = {row.pk for row in self.defined} | (orphans & used)
        while True:
            linked: set[int] = set()
            for start, end in self.links:
                if start in in_dump or end in in_dump:
                    linked.update((start, end))
            newly_linked = (linked & orphans) - in_dump
            if not newly_linked:
                return in_dump & orphans
            in_dump |= newly_linked

    def _move_to_root(self, row: _Named, warn: Warn) -> None:
        """Change the instance, not its row. Rules keep their own scopes, so none gets wider."""
        kind = row._meta.verbose_name
        taken = {other.name for other in self.by_key.values()}
        suffix = f" (orphan {row.pk})"
        while row.name[: MAX_NAME_LENGTH - len(suffix)] + suffix in taken:
            suffix += "+"
        name = row.name[: MAX_NAME_LENGTH - len(suffix)] + suffix
        warn(f"The scope of the {kind} {row.name!r} is gone. It is written as {name!r}, at root.")
        row.name = name
        row._scope_ref = None
