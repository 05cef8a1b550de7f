"""A serializer that a handler runs by itself prints nothing hidden either."""

import pytest
from django.core.paginator import Paginator
from rest_framework.decorators import action
from rest_framework.response import Response

from goiter_authz import authz
from goiter_authz.authz import EVERYTHING
from tests.office.models import Report, Team
from tests.rest_framework.harness import serializer_for

Reports = serializer_for(Report, ["id", "name", "secret", "team", "labels"])
Teams = serializer_for(Team, ["name"])
NestedTeams = serializer_for(Team, ["reports"], reports=Reports(many=True))


@pytest.mark.parametrize("method", ["get", "post"])
@pytest.mark.parametrize("fields", [(), ["secret"]])
@pytest.mark.parametrize(
    "build",
    [
        lambda team: Reports(team.reports.all(), many=True).data,
        lambda team: {"results": [Reports(report).data for report in team.reports.all()]},
        lambda team: NestedTeams(team).data,
        lambda team: Reports(Paginator(team.reports.order_by("pk"), 5).page(1), many=True).data,
    ],
    ids=["many", "wrapped", "nested", "page"],
)
def test_an_action_that_lists_children(office, api_client, serve_model, method, fields, build):
    @action(detail=True, methods=[method])
    def reports(self, request, pk):
        return Response(build(self.get_object()))

    serve_model(Teams, reports=reports)
    authz.grant(office.ann, ["view", "reports"], EVERYTHING, scope=office.acme)
    send = getattr(api_client, method)
    assert b"report-unseen" in send(f"/x/{office.team.pk}/reports/").content
    authz.deny(office.ann, "view", office.unseen, fields=fields)
    assert send(f"/x/{office.team.pk}/reports/").status_code == 403


def test_an_action_that_goes_round_the_queryset(office, api_client, serve_model):
    @action(detail=False)
    def recent(self, request):
        return Response(Reports(Report.objects.all(), many=True).data)

    serve_model(Reports, recent=recent, authz_actions={"recent": "view"})
    authz.grant(office.ann, "view", Report, scope=office.acme)
    assert api_client.get("/x/recent/").status_code == 403
    authz.grant(office.ann, "view", office.far_report)
    assert len(api_client.get("/x/recent/").json()) == 3


def test_a_row_that_was_just_made_or_deleted_may_be_shown(office, api_client, serve_model):
    def create(self, request):
        serializer = Reports(data=request.data)
        serializer.is_valid(raise_exception=True)
        serializer.save()
        return Response(serializer.data, status=201)

    def destroy(self, request, pk):
        report = self.get_object()
        data = Reports(report).data
        report.delete()
        return Response(data)

    serve_model(Reports, create=create, destroy=destroy)
    authz.grant(office.ann, "add", Report, scope=office.acme)
    authz.grant(office.ann, ["view", "delete"], office.seen)
    assert api_client.post("/x/", {"name": "new", "team": office.team.pk}).json()["name"] == "new"
    assert api_client.delete(f"/x/{office.seen.pk}/").json()["name"] == "report-seen"
