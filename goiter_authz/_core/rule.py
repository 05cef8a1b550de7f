"""A rule as the engine sees it, whatever it came from, and which of several decides."""

from dataclasses import dataclass
from datetime import datetime
from typing import Final, NamedTuple, TypeAlias

from django.db.models import Model

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import ADD, EXPLICIT_ONLY_ACTIONS, FIELD_ACTIONS, normalize_actions
from goiter_authz._core.constants import AnyField
from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.registry import ModelConfig
from goiter_authz._core.rule_origins import Origin, StoredRow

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


class ObjectRulePattern(NamedTuple):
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
    target_kind: str
    model: type[Model] | None = None
    key: Key | None = None  # of the object or the group
    scope: RowRef | None = None  # None is ROOT
    deny: bool = False
    priority: int = 0
    starts_at: datetime | None = None
    expires_at: datetime | None = None
    fields: frozenset[str] = frozenset()
    conditions: str = ""  # as JSON
    origin: Origin | None = None
    pattern: ObjectRulePattern | None = None

    @property
    def rank(self) -> tuple[int, bool]:
        """Precedence: the highest priority decides, and among equals a deny."""
        return self.priority, self.deny

    @property
    def name(self) -> str:
        """For logs and errors."""
        if self.pattern:
            return f"a rule on single objects with the conditions {self.conditions}"
        return str(self.origin)

    @property
    def stored_id(self) -> int | None:
        """The primary key of the rule's row, if it has one."""
        return self.origin.id if isinstance(self.origin, StoredRow) else None

    @property
    def is_model_level(self) -> bool:
        return self.target_kind in (ON_EVERYTHING, ON_MODEL)

    def concerns_model(self, config: ModelConfig | None) -> bool:
        if config is None:
            return self.target_kind == ON_EVERYTHING
        return self.model is None or self.model in config.lineage

    def is_current(self, now: datetime) -> bool:
        has_begun = self.starts_at is None or self.starts_at <= now
        return has_begun and (self.expires_at is None or now < self.expires_at)

    def covers(self, word: str, config: ModelConfig | None, now: datetime) -> bool:
        """Does the rule speak of this action, at this time?"""
        if (self.starts_at or self.expires_at) and not self.is_current(now):
            return False
        if (word == ADD and not self.is_model_level) or (self.fields and word not in FIELD_ACTIONS):
            return False
        words = normalize_actions(self.actions, config)
        if word in words:
            return True
        return ALL_ACTIONS in words and (
            self.deny or (config is not None and word not in EXPLICIT_ONLY_ACTIONS)
        )

    def reaches(self, scopes: frozenset[RowRef]) -> bool:
        return self.scope is None or self.scope in scopes
