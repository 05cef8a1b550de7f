"""Finds and removes stale rows: those that an earlier load made, and the files no longer have."""

from collections import Counter
from collections.abc import Collection, Sequence

from django.db.models import Model

from goiter_authz._core.batches import batches
from goiter_authz._maintenance.ledger import Ledger
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role import RoleLink

# In the order of deletion: groups and roles come after the stale rows that refer to them.
LOADED_TABLES = (RoleAccess, GroupMember, GroupLink, RoleLink, Group, Role)

_FOREIGN_KEYS_TO: dict[type[Model], list[tuple[type[Model], str]]] = {
    Group: [
        (RoleAccess, "group"),
        (RoleAccess, "target_group"),
        (GroupMember, "group"),
        (GroupLink, "from_group"),
        (GroupLink, "to_group"),
    ],
    Role: [(RoleAccess, "role"), (RoleLink, "from_role"), (RoleLink, "to_role")],
}


def count_stale_rows(ledger: Ledger, sources: Collection[str]) -> int:
    return sum(len(stale_keys(table, ledger, sources)) for table in LOADED_TABLES)


def delete_stale_rows(ledger: Ledger, sources: Collection[str]) -> None:
    """Delete the stale rows, except for groups and roles that are still in use.

    Deleting one of those would cascade to rows that somebody else made.
    """
    for table in LOADED_TABLES:
        for keys in batches(stale_keys(table, ledger, sources)):
            keys_in_use = _keys_in_use(table, keys)
            for row in unfiltered(table).filter(pk__in=keys).order_by("pk"):
                if row.pk in keys_in_use:
                    ledger.record_kept(row)
                else:
                    ledger.record_removed(row)
            unfiltered(table).filter(pk__in=set(keys) - keys_in_use).delete()


def surviving_copy_warnings(ledger: Ledger, sources: Collection[str]) -> list[str]:
    """Pruning a rule changes nothing while another source has the same one. Ask before pruning."""
    rules = unfiltered(RoleAccess)
    copies: Counter[str] = Counter()
    for keys in batches(stale_keys(RoleAccess, ledger, sources)):
        digests = list(rules.filter(pk__in=keys).values_list("digest", flat=True))
        for key, source in rules.filter(digest__in=digests).values_list("pk", "source"):
            if source not in sources and key not in ledger.keys_in_files[RoleAccess]:
                copies[source] += 1

    warnings = []
    for source, count in sorted(copies.items()):
        origin = f"loaded from {source!r}" if source else "made by hand"
        warnings.append(f"Removed rules that stay in force, as they were also {origin}: {count:,}.")
    return warnings


def stale_keys(table: type[Model], ledger: Ledger, sources: Collection[str]) -> list[int]:
    loaded_keys: set[int] = set()
    for batch in batches(list(sources)):
        loaded_keys.update(unfiltered(table).filter(source__in=batch).values_list("pk", flat=True))
    return sorted(loaded_keys - ledger.keys_in_files[table])


def _keys_in_use(table: type[Model], keys: Sequence[int]) -> set[int]:
    in_use: set[int] = set()
    for referring_table, field_name in _FOREIGN_KEYS_TO.get(table, []):
        referring_rows = unfiltered(referring_table).filter(**{f"{field_name}__in": keys})
        in_use.update(referring_rows.values_list(field_name, flat=True))
    return in_use
