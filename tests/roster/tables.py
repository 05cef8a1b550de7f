"""Registers the roster's membership tables for the length of a block."""

from contextlib import contextmanager

from django.db.models import Q

from goiter_authz import authz
from goiter_authz._core import registry
from goiter_authz._core.membership_tables import membership_registrations
from tests.roster.models import BinderSeat, OrgSeat, ShelfSeat, TeamSeat


@contextmanager
def restoring_memberships():
    before = list(membership_registrations)
    try:
        yield membership_registrations
    finally:
        membership_registrations[:] = before
        registry.notify_registry_changed()


def register_roster():
    in_org = {"user": "user", "scope": "org"}
    authz.register_membership(OrgSeat, **in_org, where=Q(active=True), actions=["view"])
    authz.register_membership(
        OrgSeat, **in_org, where=Q(active=True, is_admin=True), actions=["*", "manage_access"]
    )
    authz.register_membership(
        TeamSeat, user="user", scope="team", where=~Q(plan__paid=False), role="role"
    )
    authz.register_membership(ShelfSeat, user="user", scope="shelf", role="role")
    authz.register_membership(BinderSeat, user="user", scope="binder", role="role")
