"""Keeps a load from moving rows to somebody else because a name has changed hands.

A file that says ``user:ann`` finds whoever has that name today. If Ann has been renamed, the load
would give her rules to the next Ann, and pruning would lift her denies. The files look the same
as before, so only the record of the previous load can tell.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from django.db.models import Model

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import to_key
from goiter_authz._core.wording import quoted
from goiter_authz._languages.files.document import Document
from goiter_authz._languages.files.name_syntax import Name
from goiter_authz._languages.files.problems import Problems
from goiter_authz._maintenance.ledger import Ledger
from goiter_authz._maintenance.name_records import FullName, Holder, NameRecord, present_names
from goiter_authz._maintenance.prune import stale_keys
from goiter_authz._writes.file_names import NamedTable, named_tables
from goiter_authz.models import GroupMember, RoleAccess
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role import RoleLink
from goiter_authz.models._role_access import ALLOW

_REFERRING_TABLES = (RoleAccess, GroupMember, GroupLink, RoleLink)
# Two rows that differ only in these give the same access, now or for a time.
_INCIDENTAL_COLUMNS = ("id", "source", "digest", "description", "expires_at")

_Keys = Mapping[type[Model], Collection[int]]


class _Reference(NamedTuple):
    """A rule, a membership or a link, as it refers to one user, group or role."""

    holder: Holder
    other_values: str  # equal for two rows that differ only in this holder
    is_allow: bool  # a membership or a link is not, since a deny can pass through it


class RenameGuard:
    """Compares the names of one load, once its rows are stored, with those of the load before."""

    def __init__(self, ledger: Ledger, sources: Collection[str], earlier: Collection[str]) -> None:
        self._ledger = ledger
        self._sources = sources
        self._earlier_sources = earlier
        self._record = NameRecord({*sources, *earlier})
        self._names = present_names(_holders_in(ledger.keys_in_files))

    def record_names(self) -> None:
        holders = {name: holder for holder, name in self._names.items()}
        self._record.update(self._sources, holders)

    def explain_missing_names(self, documents: Sequence[Document], problems: Problems) -> None:
        """Told only that there is no such user, an author would delete the deny."""
        names_now = present_names(self._record.holders.values())
        used_names = {FullName(name.kind, name.name) for name in _accessor_names(documents)}
        for name, former in self._record.holders.items():
            if name in used_names and names_now.get(former, name) != name:
                problems.add(_describe(name), _has_changed_hands(names_now[former]))

    def refuse_moved_rows(self, problems: Problems) -> None:
        keys: _Keys = {
            table: stale_keys(table, self._ledger, self._earlier_sources)
            for table in _REFERRING_TABLES
        }
        stale = list(_references_in(keys))
        former_holders = self._former_holders()
        if not stale and not former_holders:
            return

        added = list(_references_in(self._ledger.added_keys))
        losers = {reference.holder for reference in stale}
        names_now = present_names([*losers, *former_holders.values()])
        moves = self._suspected_moves(stale, added, names_now)

        losers_of_denies = {reference.holder for reference in stale if not reference.is_allow}
        gainers = {reference.holder for reference in added}
        for holder, former in former_holders.items():
            if self._names[holder].scope:
                # Who may take the place of a group or role is for the AdoptionGuard to say.
                has_moved = former in losers_of_denies
            else:
                has_moved = former in losers or holder in gainers
            if has_moved:
                moves[holder] = _has_changed_hands(names_now.get(former))

        for holder, message in sorted(moves.items()):
            problems.add(_describe(self._names[holder]), message)

    def _former_holders(self) -> dict[Holder, Holder]:
        """For each whose name was another's at the previous load, that other."""
        former_holders = {}
        for holder, name in self._names.items():
            former = self._record.holders.get(name, holder)
            if former != holder:
                former_holders[holder] = former
        return former_holders

    def _suspected_moves(
        self, stale: list[_Reference], added: list[_Reference], names_now: Mapping[Holder, FullName]
    ) -> dict[Holder, str]:
        """Rows that pass from one holder to another, where the record cannot vouch for an edit.

        There is no record of a load by the first release, or once the audit log has been cleared.
        And a namesake in an outer scope draws a name to itself without any rename.
        """
        recorded = set(self._record.holders.values())
        unrecorded_losers = {}
        named_losers = {}
        for holder, other_values, is_allow in stale:
            name = names_now[holder]
            if name.scope and is_allow:
                continue
            named_losers[other_values, name.name] = name
            if holder not in recorded:
                unrecorded_losers[other_values] = name

        moves = {}
        for holder, other_values, _is_allow in added:
            namesake = named_losers.get((other_values, self._names[holder].name))
            loser = namesake or unrecorded_losers.get(other_values)
            if loser is not None:
                moves[holder] = _would_take_over(loser)
        return moves


def _named_columns(table: type[Model]) -> dict[str, NamedTable]:
    columns = {}
    for field in table._meta.concrete_fields:
        for named_table in named_tables():
            if field.related_model is named_table.model:
                columns[field.attname] = named_table
    return columns


def _holder(table: NamedTable, key: object) -> Holder:
    return Holder(table.kind, str(to_key(table.model, key)))


def _holders_in(keys: _Keys) -> set[Holder]:
    holders = set()
    for table in _REFERRING_TABLES:
        columns = _named_columns(table)
        for batch in batches(list(keys.get(table, ()))):
            for row in unfiltered(table).filter(pk__in=batch).values(*columns).distinct():
                for column, key in row.items():
                    if key is not None:
                        holders.add(_holder(columns[column], key))
    return holders


def _references_in(keys: _Keys) -> Iterator[_Reference]:
    for table in _REFERRING_TABLES:
        columns = _named_columns(table)
        for batch in batches(list(keys.get(table, ()))):
            for row in unfiltered(table).filter(pk__in=batch).values():
                row.update(dict.fromkeys(_INCIDENTAL_COLUMNS))
                for column, named_table in columns.items():
                    if row[column] is not None:
                        holder = _holder(named_table, row[column])
                        other_values = repr({**row, column: "this holder"})
                        yield _Reference(holder, other_values, row.get("effect") == ALLOW)


def _accessor_names(documents: Sequence[Document]) -> Iterator[Name]:
    for document in documents:
        for rule in document.rules:
            yield rule.accessor
        for group in document.groups:
            yield from (member for member, _expiry in group.members if isinstance(member, Name))


def _describe(name: FullName) -> str:
    place = f" at {name.scope}" if name.scope else ""
    return f"{name.kind} {quoted(name.name)}{place}"


def _has_changed_hands(former: FullName | None) -> str:
    if former is None:
        return (
            "At the previous load this name was another's, who has since been deleted. If the "
            "files mean the one that has it now, load with --adopt."
        )
    return (
        f"At the previous load this was the name of what is now the {_describe(former)}. Write "
        "that name in the files, or undo the rename. If they mean another of the old name, load "
        "with --adopt."
    )


def _would_take_over(loser: FullName) -> str:
    return (
        f"It would get what an earlier load gave to the {_describe(loser)}, whom the files may "
        "have meant by this name. If so, correct them. If the change is meant, load with --adopt."
    )
