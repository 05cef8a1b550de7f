import pytest

from tests.office.models import Report, Team


@pytest.fixture
def office(world):
    """Adds two teams of Acme's and one of Globex's, each with a report."""
    for name, account in ("red", world.acme), ("blue", world.acme), ("far_team", world.globex):
        team = Team.objects.create(account=account, name=name)
        setattr(world, name, team)
        setattr(world, f"{name}_report", Report.objects.create(team=team, name=name))
    return world
