import pytest

from tests.roster.models import OrgSeat
from tests.roster.tables import register_roster
from tests.zoo.models import Doc, Org, Shelf, Team


@pytest.fixture
def tenants(make_user, registrations):
    """Two organizations, each with a team, a shelf and a document. No table is registered."""

    class Tenants:
        ann, bob, boss = (make_user(name) for name in ("ann", "bob", "boss"))
        north, south = (Org.objects.create(code=code) for code in ("north", "south"))
        team, far_team = Team.objects.create(org=north), Team.objects.create(org=south)
        shelf = Shelf.objects.create(team=team)
        doc, far_doc = Doc.objects.create(shelf=shelf), Doc.objects.create(team=far_team)

    return Tenants


@pytest.fixture
def roster(tenants):
    """The same with the roster's tables, in which boss is an administrator of north."""
    register_roster()
    OrgSeat.objects.create(user=tenants.boss, org=tenants.north, is_admin=True)
    return tenants
