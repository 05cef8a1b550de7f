"""Stored rules."""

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
from goiter_authz._core.keys import MAX_KEY_LENGTH, RowRef, to_key
from goiter_authz._core.registry import require_model_config
from goiter_authz._core.rule import ON_EVERYTHING, ON_GROUP, ON_MODEL, ON_OBJECT
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import display_name
from goiter_authz.models._base import ScopedRow, ScopeLookup
from goiter_authz.models._fields import DigestField, ExactCharField, SparseIndex, optional_key
from goiter_authz.models._group import Group
from goiter_authz.models._references import (
    content_type_id,
    fetch_row,
    only_these_set,
    ref_to,
    reference_columns,
    saved_key,
    stored_ref,
)
from goiter_authz.models._role import Role
from goiter_authz.models._services import services

ALLOW = "allow"
DENY = "deny"

_ACCESSOR = ("user", "group", "auth_group", "audience")
_TARGET = ("target_type", "target_group", "target_int", "target_text")


def accessor_columns(accessor: object) -> dict[str, Any]:
    values = dict.fromkeys(("user_id", "group_id", "auth_group_id", "audience"))
    if isinstance(accessor, Audience):
        return values | {"audience": accessor.value}
    for column, model in ("user", user_model()), ("group", Group), ("auth_group", AuthGroup):
        if isinstance(accessor, model):
            return values | {f"{column}_id": saved_key(accessor)}
    raise PolicyError(
        f"{display_name(accessor)} cannot hold a rule. Name a user, a Group, an auth.Group, "
        "authz.AUTHENTICATED or authz.ANYONE."
    )


def target_columns(target: object) -> dict[str, Any]:
    values = reference_columns("target", None) | {"target_group_id": None}
    if target is EVERYTHING:
        return values | {"target_kind": ON_EVERYTHING}
    if isinstance(target, Group):
        return values | {"target_kind": ON_GROUP, "target_group_id": saved_key(target)}
    if isinstance(target, type) and issubclass(target, models.Model):
        model = require_model_config(target).model
        return values | {"target_kind": ON_MODEL, "target_type_id": content_type_id(model)}
    return values | reference_columns("target", ref_to(target)) | {"target_kind": ON_OBJECT}


class RuleManager(models.Manager["RoleAccess"]):
    def get_queryset(self) -> ScopeLookup[RoleAccess]:
        return ScopeLookup(self.model, using=self._db)

    def get_by_natural_key(self, digest: str, source: str) -> RoleAccess:
        return self.get(digest=digest, source=source)


class RoleAccess(ScopedRow):
    """One rule: an accessor may, or may not, do one action or role on a target in a scope."""

    user = optional_key(settings.AUTH_USER_MODEL)
    group = optional_key(Group, "rules")
    auth_group = optional_key("auth.Group")
    audience = ExactCharField(
        max_length=16, null=True, blank=True, choices=[(a.value, a.name) for a in Audience]
    )

    action = ExactCharField(max_length=MAX_ACTION_LENGTH, blank=True, default="")
    role = optional_key(Role, "rules")

    # Spelt out, so that an empty column can never mean "everything".
    target_kind = ExactCharField(
        max_length=16, choices=[(k, k) for k in (ON_OBJECT, ON_GROUP, ON_MODEL, ON_EVERYTHING)]
    )
    target_type = optional_key(ContentType)  # beside a group, limits the rule to one model
    target_group = optional_key(Group, "rules_on")
    target_int = models.BigIntegerField(null=True, blank=True)
    target_text = ExactCharField(max_length=MAX_KEY_LENGTH, null=True, blank=True)

    effect = ExactCharField(max_length=8, choices=[(ALLOW, ALLOW), (DENY, DENY)], default=ALLOW)
    priority = models.IntegerField(default=0)
    conditions = models.JSONField(default=list, blank=True)
    fields = models.JSONField(default=list, blank=True)
    starts_at = models.DateTimeField(null=True, blank=True)
    expires_at = models.DateTimeField(null=True, blank=True)
    description = models.TextField(blank=True, default="")

    source = ExactCharField(max_length=255, blank=True, default="", editable=False)
    # Stands in for a unique index over nullable and JSON columns. No decision reads it.
    digest = DigestField(max_length=32, editable=False, blank=True, serialize=False)

    user_id: Any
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
            models.CheckConstraint(
                condition=only_these_set(["user"], _ACCESSOR)
                | only_these_set(["group"], _ACCESSOR)
                | only_these_set(["auth_group"], _ACCESSOR)
                | only_these_set(["audience"], _ACCESSOR)
                & Q(audience__in=[a.value for a in Audience]),
                name="authz_rule_one_accessor",
            ),
            models.CheckConstraint(
                condition=Q(role__isnull=False, action="") | Q(role__isnull=True) & ~Q(action=""),
                name="authz_rule_action_or_role",
            ),
            models.CheckConstraint(
                condition=Q(target_kind=ON_EVERYTHING) & only_these_set([], _TARGET)
                | Q(target_kind=ON_MODEL) & only_these_set(["target_type"], _TARGET)
                | Q(target_kind=ON_GROUP) & only_these_set(["target_group"], _TARGET[1:])
                | Q(target_kind=ON_OBJECT) & only_these_set(["target_type", "target_int"], _TARGET)
                | Q(target_kind=ON_OBJECT)
                & only_these_set(["target_type", "target_text"], _TARGET),
                name="authz_rule_one_target",
            ),
            models.CheckConstraint(condition=Q(effect__in=[ALLOW, DENY]), name="authz_rule_effect"),
            models.CheckConstraint(
                condition=Q(starts_at__isnull=True)
                | Q(expires_at__isnull=True)
                | Q(starts_at__lt=models.F("expires_at")),
                name="authz_rule_window",
            ),
        ]
        # The hand-written SQL names these.
        indexes = [
            *(
                SparseIndex(
                    fields=[column, "target_kind", "effect"], name=f"authz_rule_by_{column}"
                )
                for column in _ACCESSOR[:3]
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
        return self._digest(), self.source

    @property
    def accessor(self) -> Any:
        if self.audience:
            return Audience(self.audience)
        return self.user or self.group or self.auth_group

    @accessor.setter
    def accessor(self, accessor: object) -> None:
        for name, value in accessor_columns(accessor).items():
            setattr(self, name, value)

    @property
    def target(self) -> Any:
        if self.target_kind == ON_EVERYTHING:
            return EVERYTHING
        if ref := self._target_ref:
            return fetch_row(ref)
        return self.target_group or self.target_type.model_class()

    @target.setter
    def target(self, target: object) -> None:
        for name, value in target_columns(target).items():
            setattr(self, name, value)

    @property
    def _target_ref(self) -> RowRef | None:
        if self.target_kind != ON_OBJECT or self.target_type_id is None:
            return None
        key = self.target_text if self.target_int is None else self.target_int
        return stored_ref(self.target_type_id, key)

    def _digest(self) -> str:
        """Equal for two rules exactly when they differ in nothing but their description."""
        key = self.target_text if self.target_int is None else self.target_int
        return digest_of(self._terms(), self.scope_id, key)

    def _terms(self) -> str:
        """All that makes the rule but the keys of its scope and its object."""
        user = None if self.user_id is None else to_key(user_model(), self.user_id)
        parts = [
            *(user, self.group_id, self.auth_group_id, self.audience, self.action, self.role_id),
            *(self.target_kind, self.target_type_id, self.target_group_id, self.scope_type_id),
            *(self.effect, self.priority, self.conditions, self.fields),
            *(_instant(self.starts_at), _instant(self.expires_at)),
        ]
        return json.dumps(parts, sort_keys=True)

    def _copy(self, **columns: Any) -> RoleAccess:
        """Many times quicker than the constructor or ``copy()``, which a large grant notices."""
        row = RoleAccess.__new__(RoleAccess)
        row.__dict__ = {**vars(self), **columns, "_state": ModelState()}
        return row


def digest_of(terms: str, scope_id: str, key: object) -> str:
    text = f"{terms}\0{scope_id}\0{key}"
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def _instant(moment: datetime | None) -> str | None:
    if moment is None:
        return None
    return (moment.astimezone(UTC) if moment.tzinfo else moment).isoformat()
