"""Seats in rows that tenants share, or that move from one tenant to another."""

import pytest

from goiter_authz import authz
from goiter_authz.models import Role
from tests.helpers import may, refused_for
from tests.roster.models import BinderSeat, OrgSeat, TeamSeat
from tests.sharing.models import Binder, Sheet
from tests.zoo.models import Team


@pytest.fixture
def clerk(roster):
    """Ann manages access in north, and holds everything there but delete."""
    actions = ["view", "add", "change", "manage_access"]
    authz.grant(roster.ann, actions, authz.EVERYTHING, scope=roster.north)
    return roster.ann


@pytest.fixture
def binder(roster):
    binder = Binder.objects.create()
    binder.teams.add(roster.team, roster.far_team)
    return binder


def test_a_name_that_the_tenants_disagree_on_is_refused(roster, clerk, binder):
    Role.objects.create(name="purger", scope=roster.north, actions=["delete"])
    Role.objects.create(name="reader", actions=["view"])
    with refused_for(clerk, "same role"):
        BinderSeat.objects.create(user=clerk, binder=binder, role="purger")
    with authz.acting_as(clerk):
        BinderSeat.objects.create(user=roster.bob, binder=binder, role="reader")
    assert may(roster.bob, "view", binder)


def test_ending_the_sharing_gives_the_roles_that_names_come_to_mean(roster, clerk, binder):
    Role.objects.create(name="purger", scope=roster.north, actions=["delete"])
    BinderSeat.objects.create(user=clerk, binder=binder, role="purger")
    assert not may(clerk, "delete", binder)
    with refused_for(clerk, "another role"):
        binder.teams.remove(roster.far_team)
    with authz.acting_as(roster.boss):
        binder.teams.remove(roster.far_team)
    assert may(clerk, "delete", binder)


def test_a_move_to_another_tenant_gives_its_roles(roster, clerk):
    Role.objects.create(name="purger", scope=roster.south, actions=["delete"])
    for user in (clerk, roster.boss):
        authz.grant(user, "add", Team, scope=roster.south)
    with authz.acting_as(clerk):
        TeamSeat.objects.create(user=clerk, team=roster.team, role="purger")
    with refused_for(clerk, "another role"):
        Team.objects.filter(pk=roster.team.pk).update(org=roster.south)
    with authz.acting_as(roster.boss):
        Team.objects.filter(pk=roster.team.pk).update(org=roster.south)
    assert may(clerk, "delete", roster.doc)


def test_a_move_that_gives_the_seats_nothing_new_needs_no_more(roster, clerk, binder):
    Role.objects.create(name="purger", actions=["delete"])
    BinderSeat.objects.create(user=roster.bob, binder=binder, role="purger")
    with authz.acting_as(clerk):
        binder.teams.remove(roster.far_team)
        binder.teams.set([Team.objects.create(org=roster.north)])
    assert may(roster.bob, "delete", binder)


def test_a_stranger_cannot_own_a_new_row_in_a_shared_one(roster, binder, settings):
    settings.GOITER_AUTHZ = {"ADD_STRANGERS": False}
    OrgSeat.objects.create(user=roster.bob, org=roster.south)
    OrgSeat.objects.create(user=roster.ann, org=roster.north)
    with refused_for(roster.boss, "already belong"):
        Sheet.objects.create(binder=binder, author=roster.bob)
    with authz.acting_as(roster.boss):
        sheet = Sheet.objects.create(binder=binder, author=roster.ann)
    assert may(roster.ann, "change", sheet)


def test_deleting_one_side_gives_the_roles_of_the_other(roster, clerk, binder):
    Role.objects.create(name="purger", scope=roster.south, actions=["delete"])
    BinderSeat.objects.create(user=clerk, binder=binder, role="purger")
    spare = Team.objects.create(org=roster.north)
    binder.teams.set([spare, roster.far_team])
    authz.grant(clerk, "delete", spare)
    with refused_for(clerk, "another role"):
        Team.objects.filter(pk=spare.pk).delete()
    with authz.acting_as(roster.boss):
        spare.delete()
    assert may(clerk, "delete", binder)
