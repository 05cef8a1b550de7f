"""Groups of users and of objects."""

from __future__ import annotations

from datetime import datetime
from typing import Any, ClassVar, TypeVar

from asgiref.sync import sync_to_async
from django.conf import settings
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.contenttypes.models import ContentType
from django.db import models
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.constants import Accessor
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import MAX_KEY_LENGTH, RowRef
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import display_name
from goiter_authz.models._base import (
    Link,
    LinkManager,
    NamedManager,
    NamedRow,
    PolicyQuerySet,
    PolicyRow,
    link_constraints,
    scope_columns,
)
from goiter_authz.models._fields import ExactCharField, SparseIndex, optional_key
from goiter_authz.models._references import (
    fetch_row,
    key_column,
    only_these_set,
    policy_database,
    ref_to,
    reference_columns,
    saved_key,
    stored_ref,
)
from goiter_authz.models._services import services

OWN_GROUP = "@own"

_M = TypeVar("_M", bound=models.Model)


class GroupManager(NamedManager["Group"]):
    def of(self, obj: models.Model) -> Group:
        """The object's own group, scoped to it and made on first use."""
        ref_to(obj)  # None or ROOT has none
        groups = self.db_manager(policy_database())
        return groups.get_or_create(name=OWN_GROUP, **scope_columns(obj))[0]

    async def aof(self, obj: models.Model) -> Group:
        return await sync_to_async(self.of)(obj)

    def containing(self, member: models.Model) -> models.QuerySet[Group]:
        """The groups that hold a user, ``auth.Group`` or object, with their ancestors."""
        return self.filter(services().groups_containing(member))

    async def acontaining(self, member: models.Model) -> models.QuerySet[Group]:
        return await sync_to_async(self.containing)(member)


class Group(NamedRow):
    parents: models.ManyToManyField[Group, GroupLink] = models.ManyToManyField(
        "self",
        through="GroupLink",
        through_fields=("from_group", "to_group"),
        symmetrical=False,
        related_name="children",
        blank=True,
    )
    metadata = models.JSONField(default=dict, blank=True)

    objects: ClassVar[GroupManager] = GroupManager()

    class Meta(NamedRow.Meta):
        verbose_name = _("group")
        verbose_name_plural = _("groups")

    def __str__(self) -> str:
        if self.name == OWN_GROUP and self.scope_type_id:
            return f"members of {self._scope_text()}".replace('"', "")
        return super().__str__()

    def add(
        self, *members: models.Model, expires_at: datetime | None = None, by: Accessor | None = None
    ) -> None:
        """Put users, ``auth.Group``s or objects in the group. Adding again sets the expiry."""
        services().add_members(self, members, expires_at, by)

    async def aadd(
        self, *members: models.Model, expires_at: datetime | None = None, by: Accessor | None = None
    ) -> None:
        await sync_to_async(self.add)(*members, expires_at=expires_at, by=by)

    def remove(self, *members: models.Model, by: Accessor | None = None) -> None:
        services().remove_members(self, members, by)

    async def aremove(self, *members: models.Model, by: Accessor | None = None) -> None:
        await sync_to_async(self.remove)(*members, by=by)

    def add_parent(self, parent: Group, by: Accessor | None = None) -> None:
        """Make every member of this group a member of ``parent``."""
        services().add_link(GroupLink, self, parent, by)

    async def aadd_parent(self, parent: Group, by: Accessor | None = None) -> None:
        await sync_to_async(self.add_parent)(parent, by)

    def remove_parent(self, parent: Group, by: Accessor | None = None) -> None:
        services().remove_link(GroupLink, self, parent, by)

    async def aremove_parent(self, parent: Group, by: Accessor | None = None) -> None:
        await sync_to_async(self.remove_parent)(parent, by)

    def members(self, model: type[_M], recursive: bool = True) -> models.QuerySet[_M]:
        """The members of one model; unless ``recursive``, only those put in this very group."""
        return model._default_manager.filter(services().members_of_group(self, model, recursive))

    async def amembers(self, model: type[_M], recursive: bool = True) -> models.QuerySet[_M]:
        return await sync_to_async(self.members)(model, recursive)


class GroupLink(Link):
    ends = ("from_group", "to_group")
    from_group = models.ForeignKey(Group, models.CASCADE, related_name="+", db_index=False)
    to_group = models.ForeignKey(Group, models.CASCADE, related_name="+")

    objects = LinkManager["GroupLink"]()

    class Meta:
        default_permissions = ()
        constraints = link_constraints("from_group", "to_group")


class MemberManager(models.Manager["GroupMember"]):
    def get_queryset(self) -> PolicyQuerySet[GroupMember]:
        return PolicyQuerySet(self.model, using=self._db)

    def get_by_natural_key(self, *key: str) -> GroupMember:
        group = Group.objects.db_manager(self.db).get_by_natural_key(*key[:4])
        kind, *name = key[4:]
        if kind == "user":
            username = get_user_model().USERNAME_FIELD
            return self.get(group=group, **{f"user__{username}": name[0]})
        if kind == "auth_group":
            return self.get(group=group, auth_group__name=name[0])
        object_type = ContentType.objects.db_manager(self.db).get_by_natural_key(*name[:2])
        ref = stored_ref(object_type.pk, name[2])
        column = key_column("object", ref.model)
        return self.get(group=group, object_type=object_type, **{column: ref.key})


_MEMBER = ("user", "auth_group", "object_type", "object_int", "object_text")


class GroupMember(PolicyRow):
    """One member. Accessors and objects have separate columns, so neither counts as the other."""

    group = models.ForeignKey(Group, models.CASCADE, related_name="memberships", db_index=False)
    user = optional_key(settings.AUTH_USER_MODEL)
    auth_group = optional_key("auth.Group")
    object_type = optional_key(ContentType)
    object_int = models.BigIntegerField(null=True, blank=True)
    object_text = ExactCharField(max_length=MAX_KEY_LENGTH, null=True, blank=True)
    expires_at = models.DateTimeField(null=True, blank=True)
    source = ExactCharField(max_length=255, blank=True, default="", editable=False)

    user_id: Any
    auth_group_id: int | None
    object_type_id: int | None

    objects: ClassVar[MemberManager] = MemberManager()

    class Meta:
        verbose_name = _("member")
        verbose_name_plural = _("members")
        constraints = [
            models.CheckConstraint(
                condition=only_these_set(["user"], _MEMBER)
                | only_these_set(["auth_group"], _MEMBER)
                | only_these_set(["object_type", "object_int"], _MEMBER)
                | only_these_set(["object_type", "object_text"], _MEMBER),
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
        # The hand-written SQL names these.
        indexes = [
            SparseIndex(fields=["user"], name="authz_member_by_user"),
            SparseIndex(fields=["auth_group"], name="authz_member_by_auth_group"),
            SparseIndex(fields=["object_int", "object_type"], name="authz_member_by_object_int"),
            SparseIndex(fields=["object_text", "object_type"], name="authz_member_by_object_text"),
        ]

    def __str__(self) -> str:
        ref = self._object_ref
        return f"{self._describe(ref) if ref else display_name(self.member)} in {display_name(self.group)}"

    def natural_key(self) -> tuple[str, ...]:
        group = self.group.natural_key()
        if self.user:
            return (*group, "user", str(self.user.get_username()))
        if self.auth_group:
            return (*group, "auth_group", self.auth_group.name)
        object_type: Any = self.object_type
        return (*group, "object", *object_type.natural_key(), str(self._object_key))

    @property
    def member(self) -> Any:
        ref = self._object_ref
        return fetch_row(ref) if ref else self.user or self.auth_group

    @member.setter
    def member(self, member: models.Model) -> None:

        for name, value in member_columns(member).items():
            setattr(self, name, value)

    @property
    def _object_key(self) -> Any:
        return self.object_text if self.object_int is None else self.object_int

    @property
    def _object_ref(self) -> RowRef | None:
        if self.object_type_id is None:
            return None
        return stored_ref(self.object_type_id, self._object_key)


def member_columns(member: object) -> dict[str, Any]:
    values = {"user_id": None, "auth_group_id": None} | reference_columns("object", None)
    if isinstance(member, Group):
        raise PolicyError(
            f"{display_name(member)} cannot be a member. Nest groups with add_parent()."
        )
    if isinstance(member, user_model()):
        return values | {"user_id": saved_key(member)}
    if isinstance(member, AuthGroup):
        return values | {"auth_group_id": saved_key(member)}
    return values | reference_columns("object", ref_to(member))
