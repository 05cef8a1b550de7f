"""The record of what one load of rule files did."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from django.db.models import Model

from goiter_authz._engine.wording.display_names import preload_display_names

# Describing a row costs queries, so only this many of each outcome are described.
_MAX_DESCRIBED = 500


class Change(NamedTuple):
    """What happened to one row. ``authz load --json`` prints these field names."""

    what: str  # the outcome: "added", "changed", "removed", or "kept" though it is stale
    kind: str  # such as "rule" or "group"
    text: str | None  # the row in words, unless there were too many


class Ledger:
    """The changes to report, and the rows that the files still ask for, which pruning spares."""

    def __init__(self) -> None:
        self.changes: list[Change] = []
        self.keys_in_files: dict[type[Model], set[int]] = defaultdict(set)
        self.added_keys: dict[type[Model], set[int]] = defaultdict(set)
        self._outcome_counts: Counter[str] = Counter()

    def mark_in_files(self, row: Model) -> None:
        self.keys_in_files[type(row)].add(row.pk)

    def record_added(self, rows: Sequence[Model]) -> None:
        still_to_describe = max(0, _MAX_DESCRIBED - self._outcome_counts["added"])
        preload_display_names(rows[:still_to_describe])
        for row in rows:
            self.mark_in_files(row)
            self.added_keys[type(row)].add(row.pk)
            self._record("added", row)

    def record_changed(self, row: Model) -> None:
        self.mark_in_files(row)
        self._record("changed", row)

    def record_removed(self, row: Model) -> None:
        self._record("removed", row)

    def record_kept(self, row: Model) -> None:
        """The row is no longer in the files, but something else uses it."""
        self._record("kept", row)

    def _record(self, outcome: str, row: Model) -> None:
        self._outcome_counts[outcome] += 1
        text = str(row) if self._outcome_counts[outcome] <= _MAX_DESCRIBED else None
        self.changes.append(Change(outcome, str(row._meta.verbose_name), text))
