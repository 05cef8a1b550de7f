"""Groups of users and of objects, and the links that nest them."""

from __future__ import annotations

from datetime import datetime
from typing import ClassVar, Self, TypeVar

from asgiref.sync import sync_to_async
from django.db import models
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.constants import Accessor
from goiter_authz.models._base import NamedManager, NamedRow, scope_columns
from goiter_authz.models._link import Link, LinkManager, link_constraints
from goiter_authz.models._references import (
    policy_database,
    ref_to,
)
from goiter_authz.models._services import services

# The name of the group that Group.objects.of() makes for an object.
OWN_GROUP = "@own"

_Model = TypeVar("_Model", bound=models.Model)


class GroupManager(NamedManager["Group"]):
    def of(self, obj: models.Model) -> Group:
        """Return the object's own group, which is scoped to it and is made on first use."""
        ref_to(obj)  # refuses None and ROOT, which scope_columns() would accept
        groups = self.db_manager(policy_database())
        group, _created = groups.get_or_create(name=OWN_GROUP, **scope_columns(obj))
        return group

    async def aof(self, obj: models.Model) -> Group:
        return await sync_to_async(self.of)(obj)

    def containing(self, member: models.Model) -> models.QuerySet[Group]:
        """Return the groups that hold a user, ``auth.Group`` or object, and their ancestors."""
        return self.filter(services().groups_containing(member))

    async def acontaining(self, member: models.Model) -> models.QuerySet[Group]:
        return await sync_to_async(self.containing)(member)


class Group(NamedRow):
    """A named set of users or objects. A member of a group is a member of all its ancestors.

    A rule can name a group as its accessor or as its target. Where a method is given ``by``, the
    change is refused unless that accessor may delegate it.
    """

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
            scope_name = self._scope_text().replace('"', "")  # messages quote the whole name
            return f"members of {scope_name}"
        return super().__str__()

    def add(
        self, *members: models.Model, expires_at: datetime | None = None, by: Accessor | None = None
    ) -> None:
        """Put users, ``auth.Group``s or objects in the group, or set a member's expiry anew."""
        services().add_members(self, members, expires_at, by)

    async def aadd(
        self, *members: models.Model, expires_at: datetime | None = None, by: Accessor | None = None
    ) -> None:
        await sync_to_async(self.add)(*members, expires_at=expires_at, by=by)

    def remove(self, *members: models.Model, by: Accessor | None = None) -> None:
        """Take members out of this very group. They stay in any of its child groups."""
        services().remove_members(self, members, by)

    async def aremove(self, *members: models.Model, by: Accessor | None = None) -> None:
        await sync_to_async(self.remove)(*members, by=by)

    def add_parent(self, parent: Group, by: Accessor | None = None) -> None:
        """Make every member of this group a member of ``parent``."""
        services().add_link(GroupLink, self, parent, by)

    async def aadd_parent(self, parent: Group, by: Accessor | None = None) -> None:
        await sync_to_async(self.add_parent)(parent, by)

    def remove_parent(self, parent: Group, by: Accessor | None = None) -> None:
        """Undo ``add_parent()``."""
        services().remove_link(GroupLink, self, parent, by)

    async def aremove_parent(self, parent: Group, by: Accessor | None = None) -> None:
        await sync_to_async(self.remove_parent)(parent, by)

    def members(self, model: type[_Model], recursive: bool = True) -> models.QuerySet[_Model]:
        """Return the members of one model. With ``recursive``, descendants' members count too."""
        return model._default_manager.filter(services().members_of_group(self, model, recursive))

    async def amembers(
        self, model: type[_Model], recursive: bool = True
    ) -> models.QuerySet[_Model]:
        return await sync_to_async(self.members)(model, recursive)


class GroupLink(Link):
    """``from_group`` is a child of ``to_group``."""

    ends = ("from_group", "to_group")
    # The unique constraint serves as the index on from_group.
    from_group = models.ForeignKey(Group, models.CASCADE, related_name="+", db_index=False)
    to_group = models.ForeignKey(Group, models.CASCADE, related_name="+")

    objects: ClassVar[LinkManager[Self]] = LinkManager()

    class Meta:
        default_permissions = ()
        constraints = link_constraints("from_group", "to_group")
