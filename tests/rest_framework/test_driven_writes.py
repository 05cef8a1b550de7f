"""Every write that a request's input can drive is judged, however it is made."""

import pytest
from drf_writable_nested import NestedCreateMixin, NestedUpdateMixin
from rest_framework import serializers
from rest_framework.response import Response

from example_project.billing.models import Note
from goiter_authz import authz
from goiter_authz.authz import EVERYTHING
from goiter_authz.rest_framework import AuthzSerializerMixin
from tests.office.models import Label, Line, Order, Report, Team, Voucher
from tests.rest_framework.harness import serializer_for

Reports = serializer_for(Report, ["id", "name"])


def team_serializer(*bases, reports=None, **methods):
    reports = Reports(many=True) if reports is None else reports
    return serializer_for(Team, ["name", "reports"], *bases, reports=reports, **methods)


def names(model=Report):
    return sorted(model.objects.values_list("name", flat=True))


def recreate(self, team, values):
    team.reports.all().delete()
    for report in values["reports"]:
        Report.objects.create(team=team, **report)
    return team


def bulk_add(self, team, values):
    Report.objects.bulk_create(Report(team=team, **report) for report in values["reports"])
    return team


@pytest.fixture
def url(office):
    return f"/x/{office.team.pk}/"


@pytest.fixture(params=["*", "view"])
def one_hidden(request, office):
    """Ann may do anything in Acme but see one report. With "view", she may even delete that."""
    authz.grant(office.ann, "*", EVERYTHING, scope=office.acme)
    authz.deny(office.ann, request.param, office.unseen)


@pytest.fixture
def may_change_team(office):
    authz.grant(office.ann, "view", EVERYTHING, scope=office.acme)
    authz.grant(office.ann, "change", office.team)


def test_writable_nested_keeps_the_hidden_child(office, api_client, serve_model, url, one_hidden):
    serve_model(team_serializer(NestedUpdateMixin))
    body = api_client.get(url).json()
    assert api_client.put(url, body).json() == body
    assert names() == ["report-far", "report-seen", "report-unseen"]
    for _time in range(2):  # the second time, all the children are hidden
        assert api_client.patch(url, {"reports": []}).status_code == 200
        assert names() == ["report-far", "report-unseen"]


def test_writable_nested_reaches_no_hidden_row(office, api_client, serve_model, url, one_hidden):
    serve_model(team_serializer(NestedUpdateMixin))
    # A hidden key is treated like a missing one, for which the library makes a new row.
    for key in office.seen.pk, office.far_report.pk, office.unseen.pk, 99999:
        response = api_client.patch(url, {"reports": [{"id": key, "name": "mine"}]})
        (report,) = response.json()["reports"]
        assert (report["id"] == key) == (key == office.seen.pk)
        assert names() == ["mine", "report-far", "report-unseen"]


def test_writable_nested_takes_no_hidden_key(office, api_client, serve_model, url, one_hidden):
    vouchers = serializer_for(Voucher, ["code", "name"], code=serializers.CharField())(many=True)
    serve_model(serializer_for(Team, ["vouchers"], NestedUpdateMixin, vouchers=vouchers))
    Voucher.objects.create(code="far", name="theirs", team=office.far_team)
    for code, status in ("far", 403), ("free", 200):
        body = {"vouchers": [{"code": code, "name": "mine"}]}
        assert api_client.patch(url, body).status_code == status
    assert names(Voucher) == ["mine", "theirs"]


def test_null_in_place_of_a_hidden_row_keeps_it(office, api_client, serve_model):
    team = serializer_for(Team, ["id"])(allow_null=True)
    serve_model(serializer_for(Voucher, ["team"], NestedUpdateMixin, team=team))
    voucher = Voucher.objects.create(code="one", team=office.team)
    authz.grant(office.ann, ["*", "manage_access"], Voucher, scope=authz.ROOT)
    body = api_client.get("/x/one/").json()
    assert api_client.put("/x/one/", body).json() == body == {"team": None}
    assert office.team.vouchers.get() == voucher
    authz.grant(office.ann, "view", office.team)
    assert api_client.put("/x/one/", body).status_code == 200
    assert not office.team.vouchers.exists()


def test_writable_nested_obeys_field_limits(office, api_client, serve_model, url, may_change_team):
    reports = serializer_for(Report, ["id", "name", "secret"])(many=True)
    serve_model(team_serializer(NestedCreateMixin, NestedUpdateMixin, reports=reports))
    authz.grant(office.ann, "change", Report, scope=office.acme, fields=["name"])
    authz.grant(office.ann, "add", Report, scope=office.acme)
    other = Report.objects.create(team=Team.objects.create(account=office.acme))
    first, second = api_client.get(url).json()["reports"]
    for changed, status in (
        ([first | {"secret": "x"}, second], 403),
        ([first], 403),
        ([first, second, {"id": other.pk, "name": "adopted"}], 403),
        ([first | {"name": "x"}, second], 200),
    ):
        assert api_client.patch(url, {"reports": changed}).status_code == status


@pytest.mark.parametrize("reports", [[{"name": "report-seen"}], []])
def test_delete_and_recreate_spares_a_hidden_child(
    office, api_client, serve_model, url, one_hidden, reports
):
    serve_model(team_serializer(update=recreate))
    assert api_client.patch(url, {"reports": reports}).status_code == 403
    assert set(office.team.reports.all()) == {office.seen, office.unseen}
    office.unseen.delete()
    assert api_client.patch(url, {"reports": reports}).status_code == 200


def test_a_list_of_keys_changes_only_its_new_members(
    office, api_client, serve_model, url, may_change_team
):
    serve_model(serializer_for(Team, ["reports"]))
    authz.deny(office.ann, "*", office.unseen)
    assert api_client.put(url, {"reports": [office.seen.pk]}).status_code == 200
    other = Report.objects.create(team=Team.objects.create(account=office.acme))
    assert api_client.put(url, {"reports": [other.pk]}).status_code == 403
    authz.grant(office.ann, ["add", "change", "manage_access"], Report, scope=office.acme)
    assert api_client.put(url, {"reports": [other.pk]}).status_code == 200
    authz.deny(office.ann, "*", Report, scope=office.acme)
    assert api_client.put(url, {"reports": []}).json() == {"reports": []}
    assert office.team.reports.count() == 3


def save_validated_data(self, serializer):
    bulk_add(None, serializer.instance, serializer.validated_data)


def use_own_serializer(self, request, **kwargs):
    serializer = self.serializer_class(self.get_object(), data=request.data, partial=True)
    serializer.is_valid(raise_exception=True)
    serializer.save()
    return Response(status=200)


@pytest.mark.parametrize(
    "view", [{}, {"perform_update": save_validated_data}, {"update": use_own_serializer}]
)
@pytest.mark.parametrize(
    "reports",
    [Reports(many=True), serializers.ListField(child=Reports(), write_only=True)],
    ids=["many", "ListField"],
)
def test_bulk_created_children_need_add(
    office, api_client, serve_model, url, may_change_team, view, reports
):
    serve_model(team_serializer(reports=reports, update=bulk_add), **view)
    body = {"reports": [{"name": "new"}]}
    assert api_client.patch(url, body).status_code == 403
    assert "new" not in names()
    authz.grant(office.ann, "add", Report, scope=office.acme)
    assert api_client.patch(url, body).status_code == 200


def test_fields_are_joined_where_two_serializers_write_one_model(
    office, api_client, serve_model, url, may_change_team
):
    def update(self, team, values):
        Report.objects.create(team=team, **values["first"], **values.get("second", {}).get("k", {}))
        return team

    first = Reports(write_only=True)
    second = serializers.DictField(child=serializer_for(Report, ["secret"])(), write_only=True)
    serve_model(
        serializer_for(Team, ["second", "first"], first=first, second=second, update=update)
    )
    authz.grant(office.ann, "add", Report, scope=office.acme, fields=["name"])
    body = {"first": {"name": "x"}}
    assert api_client.patch(url, body | {"second": {"k": {"secret": "x"}}}).status_code == 403
    assert api_client.patch(url, body).status_code == 200


def test_a_second_serializer_is_judged(office, api_client, serve_model, url, may_change_team):
    labels = serializer_for(Label, ["name"], AuthzSerializerMixin)

    def perform_update(self, serializer):
        serializer.save()
        second = labels(data=self.request.data, context=self.get_serializer_context())
        second.is_valid(raise_exception=True)
        Label.objects.bulk_create([Label(account=office.acme, **second.validated_data)])
        Note.objects.create(text="a side effect")

    serve_model(serializer_for(Team, ["name"]), perform_update=perform_update)
    assert api_client.patch(url, {"name": "new"}).status_code == 403
    assert "new" not in names(Team)
    authz.grant(office.ann, "add", Label, scope=office.acme)
    assert api_client.patch(url, {"name": "new"}).status_code == 200
    assert (names(Label), Note.objects.count()) == (["new"], 1)


@pytest.mark.parametrize("source", ["team.name", "order.team.name"])
def test_a_dotted_source_needs_change_at_its_end(office, api_client, serve_model, source):
    def update(self, row, values):
        Team.objects.filter(pk=office.team.pk).update(**values.get("order", values)["team"])
        return row

    row = office.seen
    if source.startswith("order"):
        row = Line.objects.create(order=Order.objects.create(team=office.team))
    title = serializers.CharField(source=source)
    serve_model(serializer_for(type(row), ["title"], title=title, update=update))
    authz.grant(office.ann, "view", EVERYTHING, scope=office.acme)
    authz.grant(office.ann, "change", row)
    authz.grant(office.ann, "change", office.team, fields=["lead"])
    assert api_client.patch(f"/x/{row.pk}/", {"title": "new"}).status_code == 403
    assert "new" not in names(Team)
    authz.grant(office.ann, "change", office.team, fields=["name"])
    assert api_client.patch(f"/x/{row.pk}/", {"title": "new"}).status_code == 200


def test_a_reverse_many_to_many_changes_the_other_row(office, api_client, serve_model):
    label = Label.objects.create(account=office.acme)
    serve_model(serializer_for(Label, ["reports"]))
    authz.grant(office.ann, "view", EVERYTHING, scope=office.acme)
    authz.grant(office.ann, "change", label)
    body = {"reports": [office.seen.pk]}
    assert api_client.patch(f"/x/{label.pk}/", body).status_code == 403
    assert not label.reports.exists()
    authz.grant(office.ann, "change", office.seen)
    assert api_client.patch(f"/x/{label.pk}/", body).json() == body
