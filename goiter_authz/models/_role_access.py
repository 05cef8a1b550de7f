"""The table of stored rules."""

from __future__ import annotations

import hashlib
import json
from datetime import UTC, datetime
from typing import Any, ClassVar

from django.conf import settings
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.contenttypes.models import ContentType
from django.db import models
from django.db.models import Q
from django.db.models.base import ModelState
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.action_names import MAX_ACTION_LENGTH
from goiter_authz._core.constants import EVERYTHING, Audience
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import MAX_KEY_LENGTH, Key, RowRef, to_key
from goiter_authz._core.model_config import require_model_config
from goiter_authz._core.rule import ON_EVERYTHING, ON_GROUP, ON_MODEL, ON_OBJECT
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import display_name
from goiter_authz.models._base import ScopedRow, ScopedRowQuerySet
from goiter_authz.models._fields import DigestField, ExactCharField, SparseIndex, optional_key
from goiter_authz.models._group import Group
from goiter_authz.models._natural_keys import HostIntegerKeyField, HostTextKeyField, with_local_keys
from goiter_authz.models._references import (
    ColumnValues,
    content_type_id,
    fetch_row,
    ref_to,
    reference_columns,
    saved_key,
    set_columns,
    stored_ref,
)
from goiter_authz.models._role import Role
from goiter_authz.models._rule_constraints import (
    has_action_or_role,
    has_one_accessor,
    has_one_target,
    starts_before_it_expires,
)
from goiter_authz.models._services import services

ALLOW = "allow"
DENY = "deny"


class RuleManager(models.Manager["RoleAccess"]):
    def get_queryset(self) -> ScopedRowQuerySet[RoleAccess]:
        return ScopedRowQuerySet(self.model, using=self._db)

    def get_by_natural_key(self, digest: str, source: str) -> RoleAccess:
        return self.get(digest=digest, source=source)


class RoleAccess(ScopedRow):
    """One rule: an accessor may, or may not, do one action or role on a target in a scope.

    The ``accessor``, ``target`` and ``scope`` properties read and set the columns behind them.
    """

    # The accessor is exactly one of these four.
    user = optional_key(settings.AUTH_USER_MODEL)
    group = optional_key(Group, "rules")
    auth_group = optional_key("auth.Group")
    audience = ExactCharField(
        max_length=16,
        null=True,
        blank=True,
        choices=[(audience.value, audience.name) for audience in Audience],
    )

    # A rule has an action or a role, never both.
    action = ExactCharField(max_length=MAX_ACTION_LENGTH, blank=True, default="")
    role = optional_key(Role, "rules")

    # The kind is stored, not inferred, so that an empty column can never mean "everything".
    target_kind = ExactCharField(
        max_length=16,
        choices=[(kind, kind) for kind in (ON_OBJECT, ON_GROUP, ON_MODEL, ON_EVERYTHING)],
    )
    target_type = optional_key(ContentType)  # with a group, it limits the rule to one model
    target_group = optional_key(Group, "rules_on")
    target_int = HostIntegerKeyField(null=True, blank=True)
    target_text = HostTextKeyField(max_length=MAX_KEY_LENGTH, null=True, blank=True)

    effect = ExactCharField(max_length=8, choices=[(ALLOW, ALLOW), (DENY, DENY)], default=ALLOW)
    priority = models.IntegerField(default=0)
    conditions = models.JSONField(default=list, blank=True)
    fields = models.JSONField(default=list, blank=True)
    starts_at = models.DateTimeField(null=True, blank=True)
    expires_at = models.DateTimeField(null=True, blank=True)
    description = models.TextField(blank=True, default="")

    # The rule file that made the row, if one did.
    source = ExactCharField(max_length=255, blank=True, default="", editable=False)
    # Stands in for a unique index over nullable and JSON columns. No decision reads it.
    digest = DigestField(max_length=32, editable=False, blank=True, serialize=False)

    user_id: Any  # the type of the host's user key
    group_id: int | None
    auth_group_id: int | None
    role_id: int | None
    target_type_id: int | None
    target_group_id: int | None

    objects: ClassVar[RuleManager] = RuleManager()

    class Meta:
        verbose_name = _("rule")
        verbose_name_plural = _("rules")
        constraints = [
            *ScopedRow.Meta.constraints,
            models.UniqueConstraint(fields=["digest", "source"], name="authz_rule_once"),
            models.CheckConstraint(condition=has_one_accessor(), name="authz_rule_one_accessor"),
            models.CheckConstraint(
                condition=has_action_or_role(), name="authz_rule_action_or_role"
            ),
            models.CheckConstraint(condition=has_one_target(), name="authz_rule_one_target"),
            models.CheckConstraint(condition=Q(effect__in=[ALLOW, DENY]), name="authz_rule_effect"),
            models.CheckConstraint(condition=starts_before_it_expires(), name="authz_rule_window"),
        ]
        # The hand-written SQL refers to these indexes by name.
        indexes = [
            SparseIndex(fields=["user", "target_kind", "effect"], name="authz_rule_by_user"),
            SparseIndex(fields=["group", "target_kind", "effect"], name="authz_rule_by_group"),
            SparseIndex(
                fields=["auth_group", "target_kind", "effect"], name="authz_rule_by_auth_group"
            ),
            SparseIndex(
                fields=["audience", "target_kind", "scope_id", "target_type"],
                name="authz_rule_by_audience",
            ),
            SparseIndex(fields=["target_int", "target_type"], name="authz_rule_by_target_int"),
            SparseIndex(fields=["target_text", "target_type"], name="authz_rule_by_target_text"),
            SparseIndex(fields=["target_group"], name="authz_rule_by_target_group"),
            SparseIndex(fields=["role"], name="authz_rule_by_role"),
            models.Index(fields=["scope_id", "scope_type"], name="authz_rule_by_scope"),
        ]

    def __str__(self) -> str:
        return services().rule_sentence(self)

    def natural_key(self) -> tuple[str, str]:
        return with_local_keys(self)._digest(), self.source

    @property
    def accessor(self) -> Any:
        """A user, a ``Group``, an ``auth.Group``, ``AUTHENTICATED`` or ``ANYONE``."""
        if self.audience:
            return Audience(self.audience)
        return self.user or self.group or self.auth_group

    @accessor.setter
    def accessor(self, accessor: object) -> None:
        set_columns(self, accessor_columns(accessor))

    @property
    def target(self) -> Any:
        """An object, which is loaded on each access, a ``Group``, a model or ``EVERYTHING``."""
        if self.target_kind == ON_EVERYTHING:
            return EVERYTHING
        ref = self._target_ref
        if ref is not None:
            return fetch_row(ref)
        if self.target_group is not None:
            return self.target_group
        return self.target_type.model_class()

    @target.setter
    def target(self, target: object) -> None:
        set_columns(self, target_columns(target))

    @property
    def _target_key(self) -> Key | None:
        """The value of whichever key column is in use."""
        if self.target_int is not None:
            integer_key: int = self.target_int
            return integer_key
        text_key: str | None = self.target_text
        return text_key

    @property
    def _target_ref(self) -> RowRef | None:
        """The target, without loading it, if it is a single object."""
        if self.target_kind != ON_OBJECT or self.target_type_id is None:
            return None
        return stored_ref(self.target_type_id, self._target_key)

    def _digest(self) -> str:
        """Return a hash that two rules share exactly when only description or source differ."""
        return digest_of(self._terms(), self.scope_id, self._target_key)

    def _terms(self) -> str:
        """Serialize all that the digest covers, except the keys of the scope and the target.

        A grant on many objects works this out once for all of its rows. Digests are stored, so
        the values and their order must never change.
        """
        user_key = None if self.user_id is None else to_key(user_model(), self.user_id)
        terms = [
            user_key,
            self.group_id,
            self.auth_group_id,
            self.audience,
            self.action,
            self.role_id,
            self.target_kind,
            self.target_type_id,
            self.target_group_id,
            self.scope_type_id,
            self.effect,
            self.priority,
            self.conditions,
            self.fields,
            _moment_as_text(self.starts_at),
            _moment_as_text(self.expires_at),
        ]
        return json.dumps(terms, sort_keys=True)

    def _copy(self, **columns: Any) -> RoleAccess:
        """Return a shallow, unsaved copy with some columns changed.

        It is many times quicker than the constructor or ``copy()``, which matters in a large grant.
        """
        row = RoleAccess.__new__(RoleAccess)
        row.__dict__ = {**vars(self), **columns, "_state": ModelState()}
        return row


def accessor_columns(accessor: object) -> ColumnValues:
    """Return values for all the columns that say whom a rule is for."""
    columns: ColumnValues = dict.fromkeys(("user_id", "group_id", "auth_group_id", "audience"))
    if isinstance(accessor, Audience):
        columns["audience"] = accessor.value
    elif isinstance(accessor, user_model()):
        columns["user_id"] = saved_key(accessor)
    elif isinstance(accessor, Group):
        columns["group_id"] = saved_key(accessor)
    elif isinstance(accessor, AuthGroup):
        columns["auth_group_id"] = saved_key(accessor)
    else:
        raise PolicyError(
            f"{display_name(accessor)} cannot hold a rule. Name a user, a Group, an auth.Group, "
            "authz.AUTHENTICATED or authz.ANYONE."
        )
    return columns


def target_columns(target: object) -> ColumnValues:
    """Return values for all the columns that say what a rule is on."""
    columns = reference_columns("target", None)
    columns["target_group_id"] = None
    if target is EVERYTHING:
        columns["target_kind"] = ON_EVERYTHING
    elif isinstance(target, Group):
        columns["target_kind"] = ON_GROUP
        columns["target_group_id"] = saved_key(target)
    elif isinstance(target, type) and issubclass(target, models.Model):
        columns["target_kind"] = ON_MODEL
        columns["target_type_id"] = content_type_id(require_model_config(target).model)
    else:
        columns["target_kind"] = ON_OBJECT
        columns.update(reference_columns("target", ref_to(target)))
    return columns


def digest_of(terms: str, scope_id: str, key: object) -> str:
    """Hash a rule's ``_terms()`` together with the keys of its scope and its target."""
    text = f"{terms}\0{scope_id}\0{key}"
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def _moment_as_text(moment: datetime | None) -> str | None:
    """Spell a moment the same way whatever time zone it was given in."""
    if moment is None:
        return None
    if moment.tzinfo is not None:
        moment = moment.astimezone(UTC)
    return moment.isoformat()
