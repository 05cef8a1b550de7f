from functools import partial

import pytest

from tests.helpers import client_for
from tests.office.models import Report, Team
from tests.rest_framework.harness import serve


@pytest.fixture
def api_client(world):
    return client_for(world.ann)


@pytest.fixture
def serve_viewset(settings):
    return partial(serve, settings)


@pytest.fixture
def office(world):
    """An Acme team with two reports, a Globex team with one, and no rule."""
    world.team = Team.objects.create(account=world.acme, name="team-acme")
    world.far_team = Team.objects.create(account=world.globex, name="team-globex")
    world.seen, world.unseen, world.far_report = (
        Report.objects.create(team=team, name=f"report-{name}")
        for team, name in ((world.team, "seen"), (world.team, "unseen"), (world.far_team, "far"))
    )
    return world


@pytest.fixture
def serve_model(serve_viewset):
    """Routes a view set for a serializer's model at /x/."""

    def serve_model(serializer_class, **attributes):
        queryset = serializer_class.Meta.model.objects.order_by("pk")
        return serve_viewset(queryset=queryset, serializer_class=serializer_class, **attributes)

    return serve_model
