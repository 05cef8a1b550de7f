"""Stores rules in bulk, and each distinct rule only once.

A rule's digest is a hash of everything but its description. It has a unique index, so it tells
whether a rule is stored already. One grant may name tens of thousands of objects, so whatever its
rules have in common is worked out once, and they are inserted without going through the ORM.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from django.db import connections

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import Key
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.insert_rules import insert_similar_rules, select_rule_ids
from goiter_authz._writes.audit import record_batches
from goiter_authz.models import RoleAccess
from goiter_authz.models._audit_entry import ADDED
from goiter_authz.models._references import policy_database, unfiltered
from goiter_authz.models._role_access import digest_of

_NO_SOURCE = ""  # the source of a rule that no rule file made


class RuleBatch(NamedTuple):
    """Unsaved rules that differ only in their object: one sample, and every object's key.

    A rule on a group, a model or EVERYTHING has no object, and its key is None.
    """

    sample: RoleAccess
    keys: Sequence[Key | None] = (None,)

    def rule_for(self, key: Key | None, **columns: object) -> RoleAccess:
        """A copy of the sample for one of the objects, with any other columns that are given."""
        if key is not None:
            key_column = "target_int" if self.sample.target_text is None else "target_text"
            columns[key_column] = key
        return self.sample._copy(**columns)


@dataclass(slots=True)
class _WantedRule:
    """One rule of a batch, without the cost of a model instance."""

    batch: RuleBatch
    key: Key | None
    terms: str  # everything in its digest but the keys of its scope and its object


def store_rules(rule_batches: Sequence[RuleBatch]) -> list[RoleAccess]:
    """Insert the rules that are not stored yet, and return the rows of all of them, in order.

    The caller must have validated and authorized them.
    """
    wanted = _index_by_digest(rule_batches)
    rows = _fetch_existing(list(wanted))
    missing = {digest: rule for digest, rule in wanted.items() if digest not in rows}
    if missing:
        _insert(missing)
        rows.update(_record_inserted(missing))
    return [rows[digest] for digest in wanted]


def _index_by_digest(rule_batches: Iterable[RuleBatch]) -> dict[str, _WantedRule]:
    wanted = {}
    for batch in rule_batches:
        terms = batch.sample._terms()
        scope_id = batch.sample.scope_id
        for key in batch.keys:
            wanted[digest_of(terms, scope_id, key)] = _WantedRule(batch, key, terms)
    return wanted


def _fetch_existing(digests: list[str]) -> dict[str, RoleAccess]:
    """The stored rules that have these digests, by digest."""
    ids = select_rule_ids(_new_statement(), digests, _NO_SOURCE)
    rows = {}
    for id_batch in batches(list(ids.values())):
        for row in unfiltered(RoleAccess).filter(pk__in=id_batch):
            if check_and_repair_digest(row):
                rows[row.digest] = row
    return rows


def _insert(rules: Mapping[str, _WantedRule]) -> None:
    """Rules with the same terms share a statement, even if their scopes differ."""
    digests_by_terms = defaultdict(list)
    for digest, rule in rules.items():
        digests_by_terms[rule.terms].append(digest)

    for digests in digests_by_terms.values():
        sample = rules[digests[0]].batch.sample
        target = sample._target_ref
        target_model = target.model if target else None
        for digest_batch in batches(digests):
            values = []
            for digest in digest_batch:
                rule = rules[digest]
                values.append((digest, rule.batch.sample.scope_id, rule.key))
            insert_similar_rules(_new_statement(), sample, target_model, values)


def _record_inserted(rules: Mapping[str, _WantedRule]) -> dict[str, RoleAccess]:
    """Audit the new rules, and return their rows by digest.

    Only the ids are read back. Copying the sample is much quicker than loading whole rows.
    """
    database = policy_database()
    rows = {}
    rows_by_batch: dict[int, list[RoleAccess]] = defaultdict(list)
    for digest, pk in select_rule_ids(_new_statement(), list(rules), _NO_SOURCE).items():
        rule = rules[digest]
        row = rule.batch.rule_for(rule.key, id=pk, digest=digest)
        row._state.adding = False
        row._state.db = database
        rows[digest] = row
        rows_by_batch[id(rule.batch)].append(row)
    record_batches(ADDED, list(rows_by_batch.values()))
    return rows


def _new_statement() -> SqlBuilder:
    return SqlBuilder(connections[policy_database()])


def check_and_repair_digest(row: RoleAccess) -> bool:
    """Check that a row's digest still matches its values, and correct it in the table if not.

    ``update()`` or raw SQL may have turned the row into another rule. Its old digest must then be
    freed, or the rule that it used to be could never be stored again.
    """
    digest = row._digest()
    if digest == row.digest:
        return True
    rules = unfiltered(RoleAccess)
    if rules.filter(digest=digest, source=row.source).exists():
        digest = f"copy {row.pk}"  # it duplicates another rule, and digests must be unique
    rules.filter(pk=row.pk).update(digest=digest)
    return False
