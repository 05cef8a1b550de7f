"""Roles: named sets of actions."""

from __future__ import annotations

from django.db import models

from goiter_authz._tables.base import Link, LinkManager, Named, NamedManager, link_constraints


class Role(Named):
    actions = models.JSONField(default=list, blank=True)
    includes: models.ManyToManyField[Role, RoleLink] = models.ManyToManyField(
        "self",
        through="RoleLink",
        through_fields=("from_role", "to_role"),
        symmetrical=False,
        related_name="included_by",
        blank=True,
    )

    objects = NamedManager["Role"]()


class RoleLink(Link):
    ends = ("from_role", "to_role")
    from_role = models.ForeignKey(Role, models.CASCADE, related_name="+", db_index=False)
    to_role = models.ForeignKey(Role, models.CASCADE, related_name="+")

    objects = LinkManager["RoleLink"]()

    class Meta:
        default_permissions = ()
        constraints = link_constraints("from_role", "to_role")
