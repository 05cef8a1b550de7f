"""Stores each rule once, however many come at a time."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from django.db import connections

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import Key
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.insert_rules import insert_similar_rules, select_rule_ids
from goiter_authz._writes.audit import record_alike
from goiter_authz.models import RoleAccess
from goiter_authz.models._audit_entry import ADDED
from goiter_authz.models._references import policy_database, unfiltered
from goiter_authz.models._role_access import digest_of


class RuleBatch(NamedTuple):
    """A rule, and the keys of all the objects that get one like it. None is no object."""

    sample: RoleAccess
    keys: Sequence[Key | None] = (None,)

    def rule(self, key: Key | None, **columns: Any) -> RoleAccess:
        column = "target_int" if self.sample.target_text is None else "target_text"
        return (
            self.sample._copy(**columns)
            if key is None
            else self.sample._copy(**{column: key}, **columns)
        )


def store_rules(wanted: Sequence[RuleBatch]) -> list[RoleAccess]:
    """The rows for checked rules, made where they are not there yet."""
    using, sql = policy_database(), partial(SqlBuilder, connections[policy_database()])
    drafts: dict[str, tuple[RuleBatch, Key | None, str]] = {}
    for alike in wanted:
        terms, scope_id = alike.sample._terms(), alike.sample.scope_id
        drafts |= {digest_of(terms, scope_id, key): (alike, key, terms) for key in alike.keys}
    found = _stored(list(select_rule_ids(sql(), list(drafts), "").values()))
    missing: dict[str, list[str]] = defaultdict(list)
    for digest in (digest for digest in drafts if digest not in found):
        missing[drafts[digest][2]].append(digest)
    for digests in missing.values():
        sample = drafts[digests[0]][0].sample
        model = ref.model if (ref := sample._target_ref) else None
        for batch in batches(digests):
            rows = [(each, drafts[each][0].sample.scope_id, drafts[each][1]) for each in batch]
            insert_similar_rules(sql(), sample, model, rows)
    made: dict[int, list[RoleAccess]] = defaultdict(list)
    new = [digest for digests in missing.values() for digest in digests]
    for digest, pk in select_rule_ids(sql(), new, "").items() if new else ():
        alike, key, _ = drafts[digest]
        row = found[digest] = alike.rule(key, id=pk, digest=digest)
        row._state.adding, row._state.db = False, using
        made[id(alike)].append(row)
    record_alike(ADDED, list(made.values()))
    return [found[digest] for digest in drafts]


def _stored(keys: Sequence[int]) -> dict[str, RoleAccess]:
    rows = (row for batch in batches(keys) for row in unfiltered(RoleAccess).filter(pk__in=batch))
    return {row.digest: row for row in rows if has_current_digest(row)}


def has_current_digest(row: RoleAccess) -> bool:
    """Does its digest still fit it? If not, the digest is set free."""
    if row._digest() != row.digest:
        _refresh_digest(row)
        return False
    return True


def _refresh_digest(row: RoleAccess) -> None:
    """Free the digest of a row that ``update()`` or raw SQL has turned into another rule."""
    table = unfiltered(RoleAccess)
    taken = table.filter(digest=row._digest(), source=row.source).exists()
    table.filter(pk=row.pk).update(digest=f"copy {row.pk}" if taken else row._digest())
