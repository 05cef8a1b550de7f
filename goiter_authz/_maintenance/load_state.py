"""What the steps of one load share."""

from collections.abc import Callable, Collection, Sequence
from typing import TypeVar

from django.db.models import Model

from goiter_authz._core.batches import BATCH_SIZE
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._languages.files.name_syntax import Name
from goiter_authz._languages.files.problems import MAX_PROBLEMS_SHOWN, Problems
from goiter_authz._maintenance.ledger import Ledger
from goiter_authz._maintenance.load_adoption import AdoptionGuard
from goiter_authz._writes.audit import record_changes
from goiter_authz.models import GroupMember
from goiter_authz.models._audit_entry import ADDED
from goiter_authz.models._base import NamedRow
from goiter_authz.models._link import Link
from goiter_authz.models._references import unfiltered

_Item = TypeVar("_Item")


class LoadState:
    """The problems and the changes of a load so far, and the names that its files define."""

    def __init__(self, earlier_sources: Collection[str]) -> None:
        self._earlier_sources = earlier_sources
        self.problems = Problems()
        self.ledger = Ledger()
        self.adoption = AdoptionGuard()
        # Each role and group of the files, with where it is first defined.
        self.defined_at: dict[Name, str] = {}

    def keep_valid(
        self, entries: Sequence[tuple[str, _Item]], validate: Callable[[list[_Item]], object]
    ) -> list[_Item]:
        """Of these ``(where, item)`` pairs, return the items that ``validate`` accepts.

        Validating costs queries, so all the items are tried together. If that fails, each half is
        tried in turn, until the items at fault are found and recorded as problems.
        """
        items = [item for _, item in entries]
        try:
            validate(items)
        except PolicyError as error:
            return self._keep_valid_by_halves(entries, validate, error)
        return items

    def _keep_valid_by_halves(
        self,
        entries: Sequence[tuple[str, _Item]],
        validate: Callable[[list[_Item]], object],
        error: PolicyError,
    ) -> list[_Item]:
        problems_before = len(self.problems.messages)
        if len(entries) > 1 and problems_before < MAX_PROBLEMS_SHOWN:
            middle = len(entries) // 2
            valid = self.keep_valid(entries[:middle], validate)
            valid += self.keep_valid(entries[middle:], validate)
            if len(self.problems.messages) > problems_before:
                return valid
        # There is one item, or enough is reported already, or the halves fail only together.
        first_where, _ = entries[0]
        self.problems.add(first_where, error)
        return []

    def follow_move(self, stored: NamedRow | GroupMember | Link, source: str) -> None:
        """A row that has moved between two of the files now belongs to the one that has it.

        Otherwise pruning the first file alone would remove it, and pruning the second never would.
        """
        if stored.source != source and stored.source in self._earlier_sources:
            stored.source = source
            unfiltered(type(stored)).filter(pk=stored.pk).update(source=source)

    def create(self, table: type[Model], rows: Sequence[Model]) -> None:
        """Insert validated rows, and add them to the audit trail and the ledger."""
        unfiltered(table).bulk_create(rows, BATCH_SIZE)
        record_changes(ADDED, rows)
        self.ledger.record_added(rows)
        self.adoption.note_written(rows)
