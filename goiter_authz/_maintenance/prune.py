"""What a load did, and removing what earlier loads of the same files left."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from django.db.models import Model, Q

from goiter_authz._core.batches import batches
from goiter_authz._engine.wording.display_names import preload_display_names
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role import RoleLink

_SPELT_OUT = 500  # naming a row costs queries
_REFERRERS: dict[type[Model], tuple[tuple[type[Model], str], ...]] = {
    Group: (
        *((RoleAccess, "group"), (RoleAccess, "target_group"), (GroupMember, "group")),
        *((GroupLink, "from_group"), (GroupLink, "to_group")),
    ),
    Role: ((RoleAccess, "role"), (RoleLink, "from_role"), (RoleLink, "to_role")),
}


class Change(NamedTuple):
    what: str  # added, changed, removed or kept
    kind: str
    text: str | None


class Ledger:
    def __init__(self) -> None:
        self.changes: list[Change] = []
        self.wanted: dict[type[Model], set[Any]] = defaultdict(set)
        self._counts: dict[str, int] = defaultdict(int)

    def note(self, what: str, row: Model) -> None:
        self._counts[what] += 1
        text = str(row) if self._counts[what] <= _SPELT_OUT else None
        self.changes.append(Change(what, str(row._meta.verbose_name), text))

    def keep(self, row: Model) -> None:
        self.wanted[type(row)].add(row.pk)

    def changed(self, row: Model) -> None:
        self.keep(row)
        self.note("changed", row)

    def added(self, new: Sequence[Model]) -> None:
        preload_display_names(new[: max(0, _SPELT_OUT - self._counts["added"])])
        for row in new:
            self.keep(row)
            self.note("added", row)


def prune(
    ledger: Ledger, sources: Collection[str], folders: Collection[str], *, delete: bool
) -> int:
    """Gives the number of stale rows that are left."""
    left, ours = 0, Q(source__in=sources)
    for folder in folders:  # a file may have left it, or have been renamed
        ours |= Q(source__regex=f"^{re.escape(folder)}[^/]")
    for model in (RoleAccess, GroupMember, GroupLink, RoleLink, Group, Role):
        loaded = unfiltered(model).filter(ours).values_list("pk", flat=True)
        stale = sorted(set(loaded) - ledger.wanted[model])
        if not delete:
            left += len(stale)
            continue
        for batch in batches(stale):
            # Deleting a group or role would take along what somebody else made.
            in_use = {
                key
                for table, column in _REFERRERS.get(model, ())
                for key in unfiltered(table)
                .filter(**{f"{column}__in": batch})
                .values_list(column, flat=True)
            }
            for row in unfiltered(model).filter(pk__in=batch).order_by("pk"):
                ledger.note("kept" if row.pk in in_use else "removed", row)
            unfiltered(model).filter(pk__in=set(batch) - in_use).delete()
    return left
