"""A rule as the engine sees it, whether it came from the database, a file or code.

This module says whether one rule applies. ``precedence`` says which of several decides.
"""

from dataclasses import dataclass
from datetime import datetime
from typing import Final, NamedTuple, TypeAlias

from django.db.models import Model

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import ADD, EXPLICIT_ONLY_ACTIONS, FIELD_ACTIONS, normalize_actions
from goiter_authz._core.constants import AnyField
from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule_origins import Origin, StoredRow

# The kinds of target, spelt as in the target_kind column.
ON_EVERYTHING: Final = "everything"
ON_MODEL: Final = "model"
ON_GROUP: Final = "group"
ON_OBJECT: Final = "object"

# The fields that a check asks about. An empty tuple means all of them.
AskedFields: TypeAlias = tuple[str, ...] | AnyField


class Principal(NamedTuple):
    """A name that a rule can call an accessor by: a user, one of their groups, or an audience."""

    kind: str  # "user", "group", "auth_group" or "audience"
    key: Key  # a primary key, or the value of an Audience


EVERY_USER: Final = Principal("audience", "authenticated")  # authz.AUTHENTICATED
EVERYBODY: Final = Principal("audience", "anyone")  # authz.ANYONE


class ObjectRulePattern(NamedTuple):
    """The columns that many stored rules on single objects have in common.

    There can be too many such rules to load. One ``Rule`` with a pattern stands for them all, and
    SQL finds their objects.
    """

    action: str
    role: int | None
    scope_model: type[Model] | None
    fields: str
    conditions: str


# Not frozen, because a frozen dataclass takes three times as long to create.
@dataclass(eq=False, slots=True)
class Rule:
    """Allows or denies some actions to one principal, on one target, within one scope.

    Rules are shared through caches, so never change one. They compare by identity.

    Three special forms do not mean what their columns say:

    - A rule with a ``pattern`` stands for many stored rules on single objects.
    - An ownership placeholder, in a list, stands for the rows that the accessor owns. Its origin
      is an ``Ownership``, and it names no real accessor or object.
    - A code rule is made only once its function has said yes, so it has no actions, and is on
      ``EVERYTHING`` for everybody. In a list, a query rule reaches only the rows of the ``Q`` in
      its origin.
    """

    accessor: Principal
    actions: frozenset[str]  # a role is expanded to its actions
    target_kind: str  # one of the ON_ constants
    model: type[Model] | None = None  # None if the rule is not limited to one model
    key: Key | None = None  # of the target object or the target group
    scope: RowRef | None = None  # None is ROOT
    deny: bool = False
    priority: int = 0
    starts_at: datetime | None = None
    expires_at: datetime | None = None
    fields: frozenset[str] = frozenset()  # empty means all fields
    conditions: str = ""  # as JSON
    origin: Origin | None = None
    pattern: ObjectRulePattern | None = None

    @property
    def name(self) -> str:
        """What logs and error messages call the rule."""
        if self.pattern:
            return f"a rule on single objects with the conditions {self.conditions}"
        return str(self.origin)

    @property
    def stored_id(self) -> int | None:
        """The primary key of the rule's ``RoleAccess`` row, if it has one."""
        if isinstance(self.origin, StoredRow):
            return self.origin.id
        return None

    @property
    def is_model_level(self) -> bool:
        """Whether the target is a model or ``EVERYTHING``, rather than an object or a group."""
        return self.target_kind in (ON_EVERYTHING, ON_MODEL)

    def concerns_model(self, config: ModelConfig | None) -> bool:
        """Whether the rule can apply to this model or, given None, to a check with no target."""
        if config is None:
            return self.target_kind == ON_EVERYTHING
        return self.model is None or self.model in config.lineage

    def is_current(self, now: datetime) -> bool:
        """Whether ``starts_at <= now < expires_at``, where either end may be open."""
        if self.starts_at is not None and now < self.starts_at:
            return False
        return self.expires_at is None or now < self.expires_at

    def covers(self, action: str, config: ModelConfig | None, now: datetime) -> bool:
        """Two tests in one: the rule ``is_current(now)``, and it ``names_action(action)``.

        The action must be normalized. ``config`` is None in a check that has no target.
        """
        has_time_window = self.starts_at is not None or self.expires_at is not None
        if has_time_window and not self.is_current(now):
            return False
        return self.names_action(action, config)

    def names_action(self, action: str, config: ModelConfig | None) -> bool:
        """Whether the rule is about this action, by name or through ``*``, at whatever time."""
        if action == ADD and not self.is_model_level:
            return False  # "add" means nothing on one object or a group of them
        if self.fields and action not in FIELD_ACTIONS:
            return False

        named_actions = normalize_actions(self.actions, config)
        if action in named_actions:
            return True
        if ALL_ACTIONS not in named_actions:
            return False

        # A deny of "*" covers every action. An allow of "*" leaves out those that must be named.
        if self.deny:
            return True
        has_target = config is not None
        return has_target and action not in EXPLICIT_ONLY_ACTIONS

    def applies_in_scopes(self, scopes: frozenset[RowRef]) -> bool:
        """Whether the rule's scope is ``ROOT`` or one of these, the scopes of a target."""
        return self.scope is None or self.scope in scopes
