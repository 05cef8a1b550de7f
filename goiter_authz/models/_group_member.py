"""Memberships of groups."""

from __future__ import annotations

from typing import Any, ClassVar

from django.conf import settings
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.contenttypes.models import ContentType
from django.db import models
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import MAX_KEY_LENGTH, Key, RowRef
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import display_name
from goiter_authz.models._base import NAMED_ROW_KEY_PARTS, PolicyQuerySet, PolicyRow
from goiter_authz.models._fields import ExactCharField, SparseIndex, optional_key
from goiter_authz.models._group import Group
from goiter_authz.models._references import (
    ColumnValues,
    fetch_row,
    key_column,
    only_these_set,
    ref_to,
    reference_columns,
    saved_key,
    set_columns,
    stored_ref,
)

_MEMBER_FIELDS = ("user", "auth_group", "object_type", "object_int", "object_text")


class MemberManager(models.Manager["GroupMember"]):
    def get_queryset(self) -> PolicyQuerySet[GroupMember]:
        return PolicyQuerySet(self.model, using=self._db)

    def get_by_natural_key(self, *key: str) -> GroupMember:
        """See ``GroupMember.natural_key()`` for the parts of the key."""
        group = Group.objects.db_manager(self.db).get_by_natural_key(*key[:NAMED_ROW_KEY_PARTS])
        member_kind, *member_key = key[NAMED_ROW_KEY_PARTS:]

        if member_kind == "user":
            username_field = get_user_model().USERNAME_FIELD
            return self.get(group=group, **{f"user__{username_field}": member_key[0]})
        if member_kind == "auth_group":
            return self.get(group=group, auth_group__name=member_key[0])

        app_label, model_name, object_key = member_key[:3]
        content_types = ContentType.objects.db_manager(self.db)
        object_type = content_types.get_by_natural_key(app_label, model_name)
        ref = stored_ref(object_type.pk, object_key)
        column = key_column("object", ref.model)
        return self.get(group=group, object_type=object_type, **{column: ref.key})


class GroupMember(PolicyRow):
    """One user, ``auth.Group`` or object in one group.

    Accessors and objects have separate columns, so that neither can count as the other: putting a
    user in a group never gives anyone power over that user's row.
    """

    group = models.ForeignKey(Group, models.CASCADE, related_name="memberships", db_index=False)

    # The member is one of these: a user, an auth.Group, or an object with one kind of key.
    user = optional_key(settings.AUTH_USER_MODEL)
    auth_group = optional_key("auth.Group")
    object_type = optional_key(ContentType)
    object_int = models.BigIntegerField(null=True, blank=True)
    object_text = ExactCharField(max_length=MAX_KEY_LENGTH, null=True, blank=True)

    expires_at = models.DateTimeField(null=True, blank=True)
    # The rule file that made the row, if one did.
    source = ExactCharField(max_length=255, blank=True, default="", editable=False)

    user_id: Any  # the type of the host's user key
    auth_group_id: int | None
    object_type_id: int | None

    objects: ClassVar[MemberManager] = MemberManager()

    class Meta:
        verbose_name = _("member")
        verbose_name_plural = _("members")
        constraints = [
            models.CheckConstraint(
                condition=only_these_set(["user"], _MEMBER_FIELDS)
                | only_these_set(["auth_group"], _MEMBER_FIELDS)
                | only_these_set(["object_type", "object_int"], _MEMBER_FIELDS)
                | only_these_set(["object_type", "object_text"], _MEMBER_FIELDS),
                name="authz_member_is_one_thing",
            ),
            models.UniqueConstraint(fields=["group", "user"], name="authz_member_user_once"),
            models.UniqueConstraint(
                fields=["group", "auth_group"], name="authz_member_auth_group_once"
            ),
            models.UniqueConstraint(
                fields=["group", "object_type", "object_int"], name="authz_member_int_once"
            ),
            models.UniqueConstraint(
                fields=["group", "object_type", "object_text"], name="authz_member_text_once"
            ),
        ]
        # The hand-written SQL refers to these indexes by name.
        indexes = [
            SparseIndex(fields=["user"], name="authz_member_by_user"),
            SparseIndex(fields=["auth_group"], name="authz_member_by_auth_group"),
            SparseIndex(fields=["object_int", "object_type"], name="authz_member_by_object_int"),
            SparseIndex(fields=["object_text", "object_type"], name="authz_member_by_object_text"),
        ]

    def __str__(self) -> str:
        ref = self._object_ref
        member_name = self._describe(ref) if ref else self._name_of(self.member)
        return f"{member_name} in {self._name_of(self.group)}"

    def natural_key(self) -> tuple[str, ...]:
        """Return the group's natural key, then the kind of member, then the member's own key."""
        group_key = self.group.natural_key()
        if self.user:
            return (*group_key, "user", str(self.user.get_username()))
        if self.auth_group:
            return (*group_key, "auth_group", self.auth_group.name)
        app_label, model_name = self.object_type.natural_key()
        return (*group_key, "object", app_label, model_name, str(self._object_key))

    @property
    def member(self) -> Any:
        """The user, the ``auth.Group`` or the object. An object is loaded on each access."""
        ref = self._object_ref
        if ref is not None:
            return fetch_row(ref)
        return self.user or self.auth_group

    @member.setter
    def member(self, member: models.Model) -> None:
        set_columns(self, member_columns(member))

    @property
    def _object_key(self) -> Key | None:
        """The value of whichever key column is in use."""
        if self.object_int is not None:
            return self.object_int
        text_key: str | None = self.object_text
        return text_key

    @property
    def _object_ref(self) -> RowRef | None:
        """The member, without loading it, if it is an object rather than an accessor."""
        if self.object_type_id is None:
            return None
        return stored_ref(self.object_type_id, self._object_key)


def member_columns(member: object) -> ColumnValues:
    """Return values for all the ``GroupMember`` columns that say who or what the member is."""
    if isinstance(member, Group):
        raise PolicyError(
            f"{display_name(member)} cannot be a member. Nest groups with add_parent()."
        )

    columns: ColumnValues = {"user_id": None, "auth_group_id": None}
    columns.update(reference_columns("object", None))
    if isinstance(member, user_model()):
        columns["user_id"] = saved_key(member)
    elif isinstance(member, AuthGroup):
        columns["auth_group_id"] = saved_key(member)
    else:
        columns.update(reference_columns("object", ref_to(member)))
    return columns
