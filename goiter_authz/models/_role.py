"""Roles: named sets of actions."""

from __future__ import annotations

from typing import ClassVar, Self

from asgiref.sync import sync_to_async
from django.db import models
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.constants import Accessor
from goiter_authz.models._base import NamedManager, NamedRow
from goiter_authz.models._link import Link, LinkManager, link_constraints
from goiter_authz.models._services import services


class Role(NamedRow):
    """A named set of actions. It also holds the actions of the roles that it includes."""

    actions = models.JSONField(default=list, blank=True)
    includes: models.ManyToManyField[Role, RoleLink] = models.ManyToManyField(
        "self",
        through="RoleLink",
        through_fields=("from_role", "to_role"),
        symmetrical=False,
        related_name="included_by",
        blank=True,
    )

    objects: ClassVar[NamedManager[Self]] = NamedManager()

    class Meta(NamedRow.Meta):
        verbose_name = _("role")
        verbose_name_plural = _("roles")

    def add_include(self, other: Role, by: Accessor | None = None) -> None:
        """Give this role the actions of ``other``. Like ``includes.add()``, but it takes ``by``."""
        services().add_link(RoleLink, self, other, by)

    async def aadd_include(self, other: Role, by: Accessor | None = None) -> None:
        await sync_to_async(self.add_include)(other, by)

    def remove_include(self, other: Role, by: Accessor | None = None) -> None:
        """Undo ``add_include()``."""
        services().remove_link(RoleLink, self, other, by)

    async def aremove_include(self, other: Role, by: Accessor | None = None) -> None:
        await sync_to_async(self.remove_include)(other, by)


class RoleLink(Link):
    """``from_role`` includes ``to_role``."""

    ends = ("from_role", "to_role")
    # The unique constraint serves as the index on from_role.
    from_role = models.ForeignKey(Role, models.CASCADE, related_name="+", db_index=False)
    to_role = models.ForeignKey(Role, models.CASCADE, related_name="+")

    objects: ClassVar[LinkManager[Self]] = LinkManager()

    class Meta:
        default_permissions = ()
        constraints = link_constraints("from_role", "to_role")
