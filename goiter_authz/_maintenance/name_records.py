"""Remembers, from one load to the next, who had each name that the files used.

The record is an entry in the audit log, at ROOT. A load adds one only when it has news.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from django.utils.translation import gettext as _

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import to_key
from goiter_authz._languages.files.name_syntax import format_ref
from goiter_authz._writes.file_names import named_tables
from goiter_authz.models import AuditEntry
from goiter_authz.models._audit_entry import CHANGED
from goiter_authz.models._base import NamedRow
from goiter_authz.models._references import model_for_content_type, unfiltered

_ENTRY_KIND = "load"


class Holder(NamedTuple):
    """A user, auth.Group, group or role, by its key."""

    kind: str
    key: str


class FullName(NamedTuple):
    """A name that only one row can have at a time."""

    kind: str
    name: str
    scope: str = ""  # only groups and roles have one


def present_names(holders: Iterable[Holder]) -> dict[Holder, FullName]:
    """What each is called now. Those that have been deleted are left out."""
    keys_by_kind = defaultdict(set)
    for holder in holders:
        keys_by_kind[holder.kind].add(holder.key)

    names = {}
    for table in named_tables():
        for keys in batches(sorted(keys_by_kind[table.kind])):
            for row in unfiltered(table.model).filter(pk__in=keys):
                holder = Holder(table.kind, str(to_key(table.model, row.pk)))
                name = str(getattr(row, table.name_field))
                scope = _scope_as_text(row) if isinstance(row, NamedRow) else ""
                names[holder] = FullName(table.kind, name, scope)
    return names


def _scope_as_text(row: NamedRow) -> str:
    if row.scope_type_id is not None and model_for_content_type(row.scope_type_id) is None:
        return "a model that is gone"
    return format_ref(row._scope_ref)


class NameRecord:
    """What the latest loads of some sources recorded."""

    def __init__(self, sources: Collection[str]) -> None:
        self.holders: dict[FullName, Holder] = {}
        self._unrecorded_sources = set(sources)

        entries = unfiltered(AuditEntry).filter(scope_id="", kind=_ENTRY_KIND).order_by("-pk")
        for pk, loaded_sources in entries.values_list("pk", "after__sources"):
            if self._unrecorded_sources.isdisjoint(loaded_sources):
                continue
            self._unrecorded_sources.difference_update(loaded_sources)
            for kind, name, scope, key in entries.get(pk=pk).after["names"]:
                self.holders.setdefault(FullName(kind, name, scope), Holder(kind, key))

    def update(self, sources: Collection[str], holders: Mapping[FullName, Holder]) -> None:
        """Record the names that these sources use now, unless that is on record already."""
        has_new_source = not self._unrecorded_sources.isdisjoint(sources)
        if holders == self.holders and not (holders and has_new_source):
            return
        # The policy has not changed by this, so policy_changed is not sent.
        unfiltered(AuditEntry).create(
            scope_name="ROOT",
            change=CHANGED,
            kind=_ENTRY_KIND,
            summary=_("The users, groups and roles that the loaded files name"),
            after={
                "sources": sorted(sources),
                "names": sorted([*name, holder.key] for name, holder in holders.items()),
            },
        )
