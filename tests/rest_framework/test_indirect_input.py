"""Field limits hold whichever way the input takes to a row."""

import pytest
from django.http import StreamingHttpResponse
from rest_framework import serializers
from rest_framework.decorators import action
from rest_framework.response import Response

from goiter_authz import authz
from goiter_authz.authz import EVERYTHING
from goiter_authz.rest_framework import AuthzSerializerMixin
from tests.office.models import Label, Report, Team
from tests.rest_framework.harness import serializer_for

NAMES = ["id", "name", "secret"]


@pytest.fixture
def url(office):
    """Ann may see all of Acme, but set only the name and the team of a report."""
    authz.grant(office.ann, "view", EVERYTHING, scope=office.acme)
    authz.grant(office.ann, ["add", "change"], Report, scope=office.acme, fields=["name", "team"])
    return f"/x/{office.seen.pk}/"


def secrets():
    return set(Report.objects.values_list("secret", flat=True)) - {""}


def test_nested_input_that_leads_back_to_the_row(office, api_client, serve_model, url):
    def update(self, report, values):
        for item in values["team"]["reports"]:
            Report.objects.filter(pk=item.pop("id")).update(**item)
        return report

    reports = serializer_for(Report, NAMES, id=serializers.IntegerField())(many=True)
    team = serializer_for(Team, ["reports"], reports=reports)()
    serve_model(serializer_for(Report, ["team"], team=team, update=update))
    for name, status in ("secret", 403), ("name", 200):
        body = {"team": {"reports": [{"id": office.seen.pk, name: "x"}]}}
        assert api_client.patch(url, body).status_code == status
    assert not secrets()


def test_nested_rows_keep_their_own_limits(office, api_client, serve_model, url):
    authz.grant(office.ann, "change", office.unseen)

    def update(self, report, values):
        Report.objects.filter(pk=office.unseen.pk).update(**values["team"]["reports"][0])
        report.name = values["name"]
        report.save()
        return report

    reports = serializer_for(Report, ["secret"])(many=True)
    team = serializer_for(Team, ["reports"], reports=reports)()
    serve_model(serializer_for(Report, ["name", "team"], team=team, update=update))
    body = {"name": "x", "team": {"reports": [{"secret": "x"}]}}
    assert api_client.patch(url, body).status_code == 200
    assert Report.objects.get(secret="x") == office.unseen


class PlainInput(serializers.Serializer):
    name = serializers.CharField()
    secret = serializers.CharField()


@pytest.mark.parametrize("serializer_class", [serializer_for(Report, NAMES), PlainInput])
def test_a_serializer_that_is_not_given_the_row(api_client, serve_viewset, url, serializer_class):
    def partial_update(self, request, pk):
        report = self.get_object()
        serializer = self.get_serializer(data=request.data, partial=True)
        serializer.is_valid(raise_exception=True)
        for name, value in serializer.validated_data.items():
            setattr(report, name, value)
        report.save()
        return Response(status=204)

    serve_viewset(
        queryset=Report.objects.all(),
        serializer_class=serializer_class,
        partial_update=partial_update,
    )
    assert api_client.patch(url, {"secret": "x"}).status_code == 403
    assert not secrets()
    assert api_client.patch(url, {"name": "x"}).status_code == 204


def unwrap(self, data):
    inner = data[0] if isinstance(data, list) else data["report"]
    return serializers.ModelSerializer.to_internal_value(self, inner)


@pytest.mark.parametrize("wrap", [lambda body: {"report": body}, lambda body: [body]])
def test_an_update_whose_input_is_reshaped(office, api_client, serve_model, url, wrap):
    serve_model(serializer_for(Report, NAMES, to_internal_value=unwrap))
    assert api_client.patch(url, wrap({"secret": "x"})).status_code == 403
    assert not secrets()
    assert api_client.patch(url, wrap({"name": "x"})).json()["name"] == "x"


def test_reshaped_input_confirms_no_hidden_value(office, api_client, serve_model, url):
    serve_model(serializer_for(Report, NAMES, to_internal_value=unwrap))
    body = {"report": {"secret": ""}}
    assert api_client.patch(url, body).status_code == 200
    authz.deny(office.ann, "view", office.seen, fields=["secret"])
    assert api_client.patch(url, body).status_code == 403


def test_a_create_whose_input_is_reshaped(office, api_client, serve_model, url):
    serve_model(serializer_for(Report, [*NAMES, "team"], to_internal_value=unwrap))
    body = {"name": "x", "team": office.team.pk}
    assert api_client.post("/x/", {"report": body | {"secret": "x"}}).status_code == 403
    assert not secrets()
    assert api_client.post("/x/", {"report": body}).status_code == 201


def test_what_a_form_leaves_out_is_not_input(office, api_client, serve_model, url):
    serve_model(serializer_for(Report, [*NAMES, "team", "labels"]))
    body = {"name": "x", "team": office.team.pk}
    assert api_client.post("/x/", body, format="multipart").status_code == 201
    assert api_client.put(url, body, format="multipart").status_code == 200


@pytest.mark.parametrize("is_new", [False, True])
def test_a_serializer_does_not_blunt_acting_as(office, rf, url, is_new):
    request = rf.get("/")
    request.user = office.ann
    serializer_class = serializer_for(Report, ["name"], AuthzSerializerMixin)

    def task(**values):
        with authz.acting_as(office.ann):
            report = Report.objects.get(pk=office.seen.pk)
            serializer = serializer_class(report, data={"name": "x"}, context={"request": request})
            serializer.is_valid(raise_exception=True)
            serializer.save()
            if is_new:
                Report.objects.create(team=office.team, **values)
            else:
                Report.objects.filter(pk=report.pk).update(**values)

    with pytest.raises(authz.AccessDenied):
        task(secret="x")
    task(name="y")


def test_a_streamed_export_shows_no_hidden_field(office, api_client, serve_model, url):
    @action(detail=False)
    def export(self, request):
        def lines():
            for report in self.get_queryset():
                yield report.secret

        return StreamingHttpResponse(lines())

    serve_model(serializer_for(Report, NAMES), export=export, authz_actions={"export": "view"})
    Report.objects.update(secret="s")
    assert b"".join(api_client.get("/x/export/").streaming_content) == b"ss"
    authz.deny(office.ann, "view", office.seen, fields=["secret"])
    assert api_client.get("/x/export/").status_code == 403


def test_an_error_response_keeps_no_unchecked_write(office, api_client, serve_model, url):
    def partial_update(self, request, pk):
        if request.data:
            Report.objects.filter(pk=pk).update(secret=request.data["secret"])
        return Response(status=409)

    serve_model(serializer_for(Report, NAMES), partial_update=partial_update)
    assert api_client.patch(url, {}).status_code == 409
    assert api_client.patch(url, {"secret": "x"}).status_code == 403
    assert not secrets()
    authz.grant(office.ann, "change", office.seen)
    assert api_client.patch(url, {"secret": "x"}).status_code == 409


def test_an_action_that_stands_for_add_does_not_change_its_object(office, api_client, serve_model):
    @action(detail=True, methods=["post"])
    def revise(self, request, pk):
        Report.objects.filter(pk=pk).update(name="old")
        return Response()

    serve_model(serializer_for(Report, NAMES), revise=revise, authz_actions={"revise": "add"})
    authz.grant(office.ann, ["view", "add"], EVERYTHING, scope=office.acme)
    assert api_client.post(f"/x/{office.seen.pk}/revise/").status_code == 403
    authz.grant(office.ann, "change", office.seen)
    assert api_client.post(f"/x/{office.seen.pk}/revise/").status_code == 200


def test_locked_nested_input_may_be_sent_back(office, api_client, serve_model, url):
    office.seen.labels.create(account=office.acme, name="urgent")
    labels = serializer_for(Label, ["name"])(many=True)
    serve_model(serializer_for(Report, ["name", "labels"], labels=labels))
    body = api_client.get(url).json() | {"name": "x"}
    assert api_client.put(url, body).json() == body
    assert api_client.put(url, body | {"labels": [{"name": "other"}]}).status_code == 403
    assert api_client.put(url, body | {"labels": []}).status_code == 403
