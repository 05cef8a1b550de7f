"""Nothing prints a value or the str() of a row that the reader may not view."""

from base64 import b64encode

import pytest
from django.contrib.auth.models import Permission
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.urls import path
from django_filters.rest_framework import FilterSet, NumberFilter
from guardian.models import UserObjectPermission
from polymorphic.contrib.drf.serializers import PolymorphicSerializer
from rest_framework import pagination, renderers, serializers
from rest_framework.serializers import CharField, IntegerField, ListField

from example_project.billing.models import Folder, Invoice
from goiter_authz import authz
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._guards.field_access import may_read_on_list, may_read_on_row
from goiter_authz.authz import EVERYTHING
from goiter_authz.rest_framework import AuthzSerializerMixin
from tests.helpers import use_urls
from tests.office.models import Bill, Label, Line, Order, Report, SecretBill, Team
from tests.rest_framework.harness import Guarded, serializer_for

HTML = {"HTTP_ACCEPT": "text/html"}
Reports = serializer_for(Report, ["name"])


@pytest.fixture(autouse=True)
def reader(office, monkeypatch):
    """Ann reads all of Acme, until a test denies her something."""
    authz.grant(office.ann, "view", EVERYTHING, scope=office.acme)
    for model, name, attribute in (
        (Team, "newest", property(lambda team: team.reports.last())),
        (Team, "every_report", lambda team: team.reports.all()),
        (Team, "by_key", lambda team: {report.pk: report for report in team.reports.all()}),
        (Team, "titles", lambda team: team.reports.values_list("name", flat=True)),
        (Team, "lazily", lambda team: (report for report in team.reports.all())),
        (Report, "parent", property(lambda report: report.team)),
    ):
        monkeypatch.setattr(model, name, attribute, raising=False)


def with_field(model, field, **methods):
    return serializer_for(model, ["id", "shown"], shown=field, **methods)


class Wordy(serializers.PrimaryKeyRelatedField):
    def to_representation(self, value):
        return Team.objects.get(pk=value.pk).name


TO_A_REPORT = {
    "last": CharField(source="reports.last.name"),
    "str of last": CharField(source="reports.last"),
    "all as text": CharField(source="reports.all"),
    "list": ListField(source="reports.all", child=CharField()),
    "list of nested": ListField(source="reports.all", child=Reports()),
    "property": CharField(source="newest"),
    "through a property": CharField(source="newest.name"),
    "method": ListField(source="every_report", child=CharField()),
    "generator": ListField(source="lazily", child=CharField()),
    "dict": serializers.DictField(source="by_key", child=CharField()),
    "values": serializers.ReadOnlyField(source="titles"),
    "list of values": ListField(source="titles"),
    "slugs": serializers.SlugRelatedField("name", source="reports", many=True, read_only=True),
    "method field": serializers.SerializerMethodField(),
}
TO_THE_TEAM = {
    "str": CharField(source="team"),
    "property": CharField(source="parent"),
    "slug": serializers.SlugRelatedField("name", source="team", queryset=Team.objects.all()),
    "subclass": Wordy(source="team", read_only=True),
}


@pytest.mark.parametrize("field", TO_A_REPORT.values(), ids=TO_A_REPORT)
def test_a_hidden_child_is_not_printed(office, api_client, serve_model, field):
    get_shown = lambda self, team: Reports(team.reports.all(), many=True).data  # noqa: E731
    serve_model(with_field(Team, field, get_shown=get_shown))
    assert b"report-unseen" in api_client.get("/x/").content
    authz.deny(office.ann, "view", office.unseen, fields=["name"])
    assert b"report-unseen" not in api_client.get("/x/").content
    authz.deny(office.ann, "view", office.unseen)
    for url in ("/x/", f"/x/{office.team.pk}/"):
        response = api_client.get(url)
        assert response.status_code == 200
        assert b"report-unseen" not in response.content and b"null" not in response.content


@pytest.mark.parametrize("field", TO_THE_TEAM.values(), ids=TO_THE_TEAM)
def test_a_hidden_parent_is_not_printed(office, api_client, serve_model, field):
    serve_model(with_field(Report, field))
    authz.grant(office.ann, ["add", "change"], Report, scope=office.acme)
    url = f"/x/{office.seen.pk}/"
    assert api_client.get(url).json()["shown"] == "team-acme"
    authz.deny(office.ann, "view", office.team, fields=["name"])
    assert api_client.get(url).json() == {"id": office.seen.pk}
    for response in (
        api_client.get(url, **HTML),
        api_client.get("/x/", **HTML),
        api_client.options(url),
    ):
        assert (response.status_code, b"team-acme" in response.content) == (200, False)


def test_hidden_rows_are_not_counted(office, api_client, serve_model):
    serve_model(with_field(Team, IntegerField(source="reports.count")))
    assert api_client.get("/x/").json()[0]["shown"] == 2
    authz.deny(office.ann, "view", office.unseen)
    assert api_client.get("/x/").json() == [{"id": office.team.pk}]


def test_a_key_is_printed_and_a_put_of_what_was_read_works(office, api_client, serve_model):
    serve_model(serializer_for(Report, ["team", "shown"], shown=TO_THE_TEAM["slug"]))
    authz.grant(office.ann, "change", office.seen)
    authz.deny(office.ann, "view", office.team)
    body = {"team": office.team.pk}
    assert api_client.get(f"/x/{office.seen.pk}/").json() == body
    assert api_client.put(f"/x/{office.seen.pk}/", body).json() == body


def test_an_unregistered_row_hides_what_it_points_at(office, api_client, serve_model):
    Line.objects.create(order=Order.objects.create(team=office.team))
    text, string = CharField(source="team"), serializers.StringRelatedField(source="team")
    orders = serializer_for(Order, ["text", "string"], text=text, string=string)
    deep = serializer_for(Line, ["order"], meta={"depth": 2})
    nested = serializer_for(Line, ["order"], order=orders())
    for is_shown in (True, False):
        for made in (deep, nested):
            serve_model(made)
            assert (b"team-acme" in api_client.get("/x/").content) == is_shown
        authz.deny(office.ann, "view", office.team)


def test_a_generic_foreign_key_is_followed(office, rf):
    permission = Permission.objects.get(content_type__app_label="office", codename="view_team")
    for team in (office.team, office.far_team):
        UserObjectPermission.objects.create(
            user=office.bob, permission=permission, content_object=team
        )
    made = serializer_for(
        UserObjectPermission,
        ["text"],
        AuthzSerializerMixin,
        text=CharField(source="content_object"),
    )
    request = rf.get("/")
    request.user = office.ann
    rows = UserObjectPermission.objects.order_by("pk")
    assert made(rows, many=True, context={"request": request}).data == [{"text": "team-acme"}, {}]
    context = AccessorContext(office.ann)
    assert not may_read_on_list(context, rows, ["content_object"])
    assert may_read_on_list(context, rows.filter(pk=rows[0].pk), ["content_object"])


def test_a_polymorphic_serializer_guards_each_child(office, api_client, serve_viewset):
    SecretBill.objects.create(team=office.team)
    mapping = {model: with_field(model, CharField(source="team")) for model in (Bill, SecretBill)}
    made = type("Bills", (PolymorphicSerializer,), {"model_serializer_mapping": mapping})
    serve_viewset(queryset=Bill.objects.all(), serializer_class=made)
    assert b"team-acme" in api_client.get("/x/").content
    authz.deny(office.ann, "view", office.team)
    (row,) = api_client.get("/x/").json()
    assert sorted(row) == ["id", "resourcetype"]


def test_a_polymorphic_serializer_hides_and_locks_fields(office, api_client, serve_viewset):
    bill = SecretBill.objects.create(team=office.team, name="bill", secret="hidden")
    mapping = {SecretBill: serializer_for(SecretBill, ["name", "secret"])}
    made = type("Bills", (PolymorphicSerializer,), {"model_serializer_mapping": mapping})
    serve_viewset(queryset=Bill.objects.all(), serializer_class=made)
    authz.grant(office.ann, "change", Bill, scope=office.acme)
    url = f"/x/{bill.pk}/"
    assert api_client.patch(url, {"secret": "new"}).json()["secret"] == "new"
    authz.deny(office.ann, "*", SecretBill, scope=office.acme, fields=["secret"])
    assert api_client.patch(url, {"secret": "newer"}).status_code == 403
    response = api_client.patch(url, {"name": "new"})
    assert response.json() == {"name": "new", "resourcetype": "SecretBill"}


def test_links_name_no_hidden_row(office, api_client, settings):
    link = {"view_name": "named", "lookup_field": "name", "read_only": True}
    made = serializer_for(
        Report,
        ["url", "shown", "name", "team"],
        url=serializers.HyperlinkedIdentityField("named", lookup_field="name"),
        shown=serializers.HyperlinkedRelatedField(source="team", **link),
    )
    options = {"queryset": Report.objects.all(), "serializer_class": made}
    options["renderer_classes"] = [renderers.JSONRenderer]
    view = type("View", (Guarded,), options).as_view({"post": "create"})
    use_urls(settings, [path("x/", view), path("named/<name>/", view, name="named")])
    authz.grant(office.ann, "add", Report, scope=office.acme)
    body = {"name": "new", "team": office.team.pk}
    response = api_client.post("/x/", body)
    assert "new" in response["Location"] and "team-acme" in response.json()["shown"]
    authz.deny(office.ann, "view", EVERYTHING, scope=office.acme, fields=["name"])
    response = api_client.post("/x/", body)
    assert (response.json(), "Location" in response) == ({"team": office.team.pk}, False)


def test_a_filter_form_names_no_hidden_row(world, api_client):
    assert b">web<" in api_client.get("/api/invoices/", **HTML).content
    authz.deny(world.ann, "view", world.web)
    assert b">web<" not in api_client.get("/api/invoices/", **HTML).content
    assert len(api_client.get(f"/api/invoices/?project={world.web.pk}").json()) == 1


def test_ordering_by_a_relation_sorts_by_no_hidden_row(
    office, api_client, serve_model, monkeypatch
):
    monkeypatch.setattr(Team._meta, "ordering", ["name"])
    serve_model(serializer_for(Report, ["team"]))
    assert api_client.get("/x/?ordering=team").status_code == 200
    authz.deny(office.ann, "view", office.team)
    assert api_client.get("/x/?ordering=team").status_code == 403
    monkeypatch.setattr(Team._meta, "ordering", [])  # so it sorts by the key
    assert api_client.get("/x/?ordering=team").status_code == 200


def test_a_cursor_may_keep_its_ordering_as_a_string(world, api_client, serve_viewset):
    class Cursor(pagination.CursorPagination):
        page_size = 1

        def paginate_queryset(self, *args, **kwargs):
            page = super().paginate_queryset(*args, **kwargs)
            (self.ordering,) = self.ordering
            return page

        def get_next_link(self):
            return None

    authz.deny(world.ann, "view", Invoice, scope=world.acme, fields=["margin"])
    for ordering, status in ("margin", 403), ("number", 200):
        serve_viewset(pagination_class=type("Made", (Cursor,), {"ordering": ordering}))
        assert api_client.get("/x/").status_code == status


def test_a_forged_cursor_finds_no_hidden_value(world, api_client, serve_viewset):
    """If only a page with rows were refused, the status would tell where the values end."""
    cursor = type("Cursor", (pagination.CursorPagination,), {"ordering": "margin", "page_size": 1})
    serve_viewset(pagination_class=cursor, filter_backends=[])
    Invoice.objects.update(margin=777)

    def pages():
        cursors = [b64encode(position).decode() for position in (b"p=776", b"p=777")]
        return [api_client.get("/x/", {"cursor": cursor}) for cursor in cursors]

    assert [len(page.json()["results"]) for page in pages()] == [1, 0]
    authz.deny(world.ann, "view", Invoice, scope=world.acme, fields=["margin"])
    assert [page.status_code for page in pages()] == [403, 403]


def test_a_serializer_may_nest_itself(world, api_client, serve_model):
    def get_fields(self):
        return {"name": CharField(), "children": type(self)(many=True, required=False)}

    outer = Folder.objects.create(project=world.web, name="outer")
    inner = Folder.objects.create(project=world.web, parent=outer, name="inner")
    deepest = Folder.objects.create(project=world.web, parent=inner, name="deepest")
    serve_model(serializer_for(Folder, ["name"], get_fields=get_fields))
    authz.grant(world.ann, "change", outer)
    assert b"deepest" in api_client.get(f"/x/{outer.pk}/").content
    authz.deny(world.ann, "view", deepest)
    response = api_client.patch(f"/x/{outer.pk}/", {"name": "new"})
    assert response.json() == {"name": "new", "children": [{"name": "inner", "children": []}]}


def test_a_filter_on_a_relation_tells_of_no_hidden_member(office, api_client, serve_model):
    seen, unseen = (Label.objects.create(account=office.acme) for _label in range(2))
    office.seen.labels.set([seen, unseen])

    class Filters(FilterSet):
        key = NumberFilter("labels")

        class Meta:
            model = Report
            fields = ["labels"]

    serve_model(Reports, filterset_class=Filters)
    assert len(api_client.get(f"/x/?key={unseen.pk}").json()) == 1
    authz.deny(office.ann, "view", unseen)
    assert api_client.get(f"/x/?key={unseen.pk}").status_code == 403
    assert api_client.get(f"/x/?labels={unseen.pk}").status_code == 400
    assert len(api_client.get(f"/x/?labels={seen.pk}").json()) == 1


def test_a_choice_that_may_not_be_viewed_is_labelled_with_its_key(office, api_client, serve_model):
    serve_model(serializer_for(Report, ["team"]))
    authz.grant(office.ann, "change", office.seen)
    url = f"/x/{office.seen.pk}/"
    assert ">team-acme<" in api_client.get(url, **HTML).text
    authz.deny(office.ann, "view", office.team)
    page = api_client.get(url, **HTML).text
    assert ("team-acme" in page, f">Team {office.team.pk} (not shown)<" in page) == (False, True)


def test_a_user_is_offered_under_their_own_name(office, api_client, serve_model, registrations):
    authz.register(type(office.ann))
    serve_model(serializer_for(Team, ["lead"]))
    authz.grant(office.ann, "change", office.team)
    assert not authz.can(office.ann, "view", office.ann)
    assert ">ann</option>" in api_client.get(f"/x/{office.team.pk}/", **HTML).text


@pytest.mark.parametrize(("method", "result"), [("__bool__", False), ("__len__", 0)])
def test_a_row_that_is_falsy_is_still_guarded(world, api_client, monkeypatch, method, result):
    monkeypatch.setattr(Invoice, method, lambda self: result, raising=False)
    authz.grant(world.ann, "change", world.web_bill, fields=["number"])
    url = f"/api/invoices/{world.web_bill.pk}/"
    assert api_client.patch(url, {"margin": 5}).status_code == 403
    assert api_client.patch(url, {"number": "new"}).status_code == 200
    offered = api_client.options(url).json()["actions"]["PUT"]
    assert [name for name, field in offered.items() if not field["read_only"]] == ["number"]
    authz.deny(world.ann, "view", world.web_bill, fields=["margin"])
    assert "margin" not in api_client.get(url).json()
    assert api_client.delete(url).status_code == 403
    assert api_client.get(f"/api/invoices/{world.far_bill.pk}/").status_code == 404


def test_a_path_that_ends_at_a_row_needs_all_of_it(office):
    reports = Report.objects.filter(team=office.team)

    def answers(path):
        context = AccessorContext(office.ann)
        return {
            may_read_on_row(context, office.seen, path),
            may_read_on_list(context, reports, path),
        }

    assert answers(["team"]) == answers(["parent"]) == {True}
    authz.deny(office.ann, "view", office.team, fields=["lead"])
    assert answers(["team"]) == answers(["parent"]) == {False}
    assert answers(["team", "name"]) == answers(["team", "pk"]) == answers(["team_id"]) == {True}


@pytest.mark.parametrize(
    ("model", "field"),
    [
        (Team, IntegerField(source="reports.count")),
        (Team, TO_A_REPORT["list"]),
        (Team, TO_A_REPORT["method"]),
        (Report, TO_THE_TEAM["str"]),
        (Report, TO_THE_TEAM["property"]),
    ],
)
def test_a_page_costs_a_fixed_number_of_queries(office, api_client, serve_viewset, model, field):
    queryset = model.objects.prefetch_related("reports" if model is Team else "team")
    serve_viewset(queryset=queryset, serializer_class=with_field(model, field))
    counts = []
    for _size in range(2):
        for _row in range(5):
            Report.objects.create(team=Team.objects.create(account=office.acme))
        api_client.get("/x/")
        with CaptureQueriesContext(connection) as queries:
            assert all("shown" in row for row in api_client.get("/x/").json())
        counts.append(len(queries))
    assert counts[0] == counts[1]
