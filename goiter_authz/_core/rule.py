"""A rule as the engine sees it, whatever it came from, and which of several decides."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from operator import attrgetter
from typing import Final, NamedTuple, TypeAlias

from django.db.models import Model

from goiter_authz._core.actions import ADD, ALL, NAMED_ONLY, WITH_FIELDS, words_for
from goiter_authz._core.constants import ANY_FIELD, AnyField
from goiter_authz._core.keys import Key, Ref
from goiter_authz._core.registry import Entry, Owner, derived, entries

logger = logging.getLogger("goiter_authz")

# Kinds of target, as stored.
ON_EVERYTHING: Final = "everything"
ON_MODEL: Final = "model"
ON_GROUP: Final = "group"
ON_OBJECT: Final = "object"

AskedFields: TypeAlias = tuple[str, ...] | AnyField


class Principal(NamedTuple):
    """Whom a rule names: a user, group or auth_group by key, or an audience by its value."""

    kind: str
    key: Key


EVERY_USER: Final = Principal("audience", "authenticated")
EVERYBODY: Final = Principal("audience", "anyone")


class Shape(NamedTuple):
    """Stored rules on single objects that are alike in these columns, left in the database."""

    action: str
    role: int | None
    scope_model: type[Model] | None
    fields: str
    conditions: str


@dataclass(eq=False, slots=True)  # never changed, but a frozen one is thrice as slow to make
class Rule:
    accessor: Principal
    actions: frozenset[str]  # with those of its role
    on: str
    model: type[Model] | None = None
    key: Key | None = None  # of the object or the group
    scope: Ref | None = None  # None is ROOT
    deny: bool = False
    priority: int = 0
    starts_at: datetime | None = None
    expires_at: datetime | None = None
    fields: frozenset[str] = frozenset()
    conditions: str = ""  # as JSON
    origin: object = None  # a stored rule's id, or what else made it
    shape: Shape | None = None

    @property
    def rank(self) -> tuple[int, bool]:
        """Precedence: the highest priority decides, and among equals a deny."""
        return self.priority, self.deny

    @property
    def name(self) -> str:
        """For logs and errors."""
        if self.shape:
            return f"a rule on single objects with the conditions {self.conditions}"
        return f"stored rule {self.origin}" if isinstance(self.origin, int) else str(self.origin)

    @property
    def is_wide(self) -> bool:
        return self.on in (ON_EVERYTHING, ON_MODEL)

    def concerns(self, entry: Entry | None) -> bool:
        if entry is None:
            return self.on == ON_EVERYTHING
        return self.model is None or self.model in entry.lineage

    def is_current(self, now: datetime) -> bool:
        has_begun = self.starts_at is None or self.starts_at <= now
        return has_begun and (self.expires_at is None or now < self.expires_at)

    def covers(self, word: str, entry: Entry | None, now: datetime) -> bool:
        """Does the rule speak of this action, at this time?"""
        if (self.starts_at or self.expires_at) and not self.is_current(now):
            return False
        if (word == ADD and not self.is_wide) or (self.fields and word not in WITH_FIELDS):
            return False
        words = words_for(self.actions, entry)
        if word in words:
            return True
        return ALL in words and (self.deny or (entry is not None and word not in NAMED_ONLY))

    def reaches(self, scopes: frozenset[Ref]) -> bool:
        return self.scope is None or self.scope in scopes


@dataclass(frozen=True)
class Ownership:
    """The origin of an owner's implicit allow."""

    owner: Owner


@dataclass(frozen=True)
class ModelPermission:
    """The origin of an allow that is one of Django's own permissions."""

    name: str


@derived
def fitted(fields: frozenset[str], model: type[Model] | None, deny: bool) -> frozenset[str]:
    """A stored rule's fields. If one is gone, a deny covers every field and an allow none."""
    covered = [each for each in entries() if model is None or model in each.lineage]
    known = frozenset(name for each in covered for name in each.field_names.values())
    if fields <= known:
        return fields
    logger.warning("A stored rule names the missing fields %r.", sorted(map(str, fields - known)))
    return fields | known if deny else fields - known


_rank = attrgetter("rank")


def per_field(
    rules: Sequence[Rule], fields: AskedFields, entry: Entry | None
) -> list[Sequence[Rule]]:
    """The rules that count for each asked field. Fields that share their rules appear once."""
    if not any(rule.fields for rule in rules):
        return [rules]
    if fields is ANY_FIELD:
        fields = tuple(entry.field_names.values()) if entry else ()
    if not fields:
        return [[rule for rule in rules if rule.deny or not rule.fields]]
    return list(
        dict.fromkeys(
            tuple(rule for rule in rules if not rule.fields or name in rule.fields)
            for name in fields
        )
    )


def deciding(rules: Sequence[Rule], fields: AskedFields, entry: Entry | None) -> Rule | None:
    """Of rules that all apply, the one that decides. None is a refusal."""
    winners = [max(each, key=_rank, default=None) for each in per_field(rules, fields, entry)]
    if len(winners) == 1:
        return winners[0]
    return max(winners, key=allows) if fields is ANY_FIELD else min(winners, key=allows)


def allows(rule: Rule | None) -> bool:
    return rule is not None and not rule.deny


def bands(rules: Iterable[Rule]) -> list[tuple[bool, list[Rule]]]:
    """Runs of allows (True) and denies (False), strongest first, down to the last allow."""
    runs = groupby(sorted(rules, key=_rank, reverse=True), key=allows)
    found = [(allowed, list(run)) for allowed, run in runs]
    return found if not found or found[-1][0] else found[:-1]
