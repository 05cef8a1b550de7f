"""A property or a function prints nothing that it read from a hidden row, however it got there."""

from functools import cached_property

import pytest
from django.contrib import admin
from django.contrib.auth.base_user import AbstractBaseUser
from django.contrib.contenttypes.models import ContentType
from django.db import connection
from django.db.models import Count, Max, Prefetch
from django.test.utils import CaptureQueriesContext
from import_export import fields, resources
from import_export.admin import ImportExportMixin
from rest_framework import serializers
from simple_history.admin import SimpleHistoryAdmin

from goiter_authz import authz
from goiter_authz.rest_framework import AuthzSerializerMixin
from tests.admin.doors import GenericDoor, admin_url, allow, guarded_admin, use_admins
from tests.admin.test_hidden_rows import inline_of
from tests.archive.models import Record
from tests.office.models import Label, Report, Team

LABELS = Label.objects.all()
# Each gives the name of a report's one label, or a number that tells of it.
WAYS = {
    "members": lambda row: "".join(label.name for label in row.labels.all()),
    "first": lambda row: row.labels.first().name,
    "values": lambda row: row.labels.values_list("name", flat=True)[0],
    "aggregate": lambda row: row.labels.aggregate(last=Max("name"))["last"],
    "own query": lambda row: LABELS.get(reports=row).name,
    "join": lambda row: Report.objects.values_list("labels__name", flat=True).get(pk=row.pk),
    "count": lambda row: "plain-tag" * row.labels.count(),
    "count of a slice": lambda row: "plain-tag" * LABELS.filter(reports=row)[:5].count(),
    "having": lambda row: row.labels.annotate(n=Count("reports")).filter(n__gt=0)[0].name,
    "union": lambda row: LABELS.filter(reports=row).union(LABELS.filter(pk=0))[0].name,
    "to_attr": lambda row: row.tags[0].name,
    "cached": lambda row: row.remembered,
}


@pytest.fixture
def give_property(office, monkeypatch):
    """Gives Report the property ``shown``, whose own code names no relation."""
    office.report.labels.add(office.label)
    remembered = cached_property(WAYS["first"])
    remembered.__set_name__(Report, "remembered")
    monkeypatch.setattr(Report, "remembered", remembered, raising=False)

    def give(read):
        monkeypatch.setattr(Report, "shown", property(lambda row: read(row)), raising=False)

    return give


def reports(*prefetched):
    return Report.objects.prefetch_related(Prefetch("labels", to_attr="tags"), *prefetched)


def serialize(office, rf, rows, field=None):
    meta = type("Meta", (), {"model": Report, "fields": ["name", "out"]})
    attributes = {"Meta": meta, "out": field or serializers.CharField(source="shown")}
    made = type("Reports", (AuthzSerializerMixin, serializers.ModelSerializer), attributes)
    request = rf.get("/")
    request.user = office.ann
    with authz.cached():
        return made(rows, many=True, context={"request": request}).data


@pytest.mark.parametrize("read", WAYS.values(), ids=WAYS)
def test_a_value_from_a_hidden_row_is_left_out(office, client, rf, settings, give_property, read):
    give_property(read)
    columns = ["shown", "method", lambda row: row.shown]
    model_admin = guarded_admin(
        list_display=["name", *columns],
        fields=["name", "shown", "method"],
        readonly_fields=["shown", "method"],
        method=lambda self, row: row.shown,
        get_queryset=lambda self, request: reports(),
    )
    use_admins(settings, {Report: model_admin})

    def counts():
        pages = [client.get(admin_url(Report)), client.get(admin_url(office.report, "change/"))]
        texts = [page.text for page in pages]
        texts += [str(serialize(office, rf, rows)) for rows in (reports(), reports("labels"))]
        assert all("report-one" in text for text in texts)
        return [text.count("plain-tag") for text in texts]

    assert counts() == [3, 2, 1, 1]
    authz.deny(office.ann, "view", office.label, fields=["name"])
    assert counts() == [0, 0, 0, 0]


@pytest.mark.parametrize(
    ("field", "read"),
    [
        (serializers.IntegerField(source="shown"), lambda row: len(row.team.name)),
        (serializers.ListField(source="shown"), lambda row: [row.team.name]),
        (serializers.DictField(source="shown"), lambda row: {"team": row.team.name}),
        (serializers.CharField(source="shown.team"), lambda row: {"team": row.team.name}),
        (None, lambda row: Report.objects.select_related("team").get(pk=row.pk).team.name),
    ],
)
def test_only_the_rows_that_read_a_hidden_row_lose_the_field(
    office, rf, give_property, field, read
):
    give_property(read)
    Report.objects.create(team=Team.objects.create(account=office.acme, name="blue-team"))

    def shown():
        plain = Report.objects.order_by("pk")
        pages = [serialize(office, rf, rows, field) for rows in (plain, plain.select_related())]
        return [["out" in row for row in page] for page in pages]

    assert shown() == [[True, True]] * 2
    authz.deny(office.ann, "view", office.team)
    assert shown() == [[False, True]] * 2


def test_a_value_that_was_cached_beforehand_is_checked(office, rf, give_property):
    give_property(WAYS["cached"])
    assert office.report.remembered == serialize(office, rf, [office.report])[0]["out"]
    authz.deny(office.ann, "view", office.label)
    assert serialize(office, rf, [office.report]) == [{"name": "report-one"}]


def test_rows_are_checked_one_by_one_under_a_rule_that_sql_cannot_express(
    office, rf, give_property, code_rules
):
    give_property(WAYS["values"])
    authz.revoke(office.ann, "view", authz.EVERYTHING, scope=office.acme)
    allow(office, "view", Report)

    @authz.rule(actions=["view"])
    def plain_labels(user: AbstractBaseUser, label: Label) -> bool:
        return label.name == "plain-tag"

    with pytest.raises(authz.NotListable):
        authz.permitted(office.ann, "view", Label)
    assert serialize(office, rf, reports())[0]["out"] == "plain-tag"
    LABELS.update(name="other-tag")
    assert serialize(office, rf, reports()) == [{"name": "report-one"}]


def test_a_hidden_row_that_is_loaded_but_not_read_hides_nothing(office, rf, give_property):
    give_property(lambda row: row.name.upper())
    authz.deny(office.ann, "view", [office.label, office.team])
    rows = reports("labels").select_related("team")
    assert serialize(office, rf, rows)[0]["out"] == "REPORT-ONE"


@pytest.mark.parametrize(("way", "own_queries"), [("to_attr", 0), ("first", 1), ("count", 1)])
def test_the_guard_adds_no_query_for_each_row(
    office, client, rf, settings, give_property, way, own_queries
):
    give_property(WAYS[way])
    options = {"list_display": ["name", "shown"], "get_queryset": lambda self, request: reports()}
    use_admins(settings, {Report: guarded_admin(**options)})

    def grow_and_count(show):
        for _row in range(4):
            label = Label.objects.create(account=office.acme, name="plain-tag")
            Report.objects.create(team=office.team).labels.add(label)
        show()
        with CaptureQueriesContext(connection) as queries:
            assert show().count("plain-tag") == Report.objects.count()
        return len(queries)

    for show in (
        lambda: client.get(admin_url(Report)).text,
        lambda: str(serialize(office, rf, reports())),
    ):
        before = grow_and_count(show)
        assert grow_and_count(show) - before == 4 * own_queries


def test_a_computed_column_keeps_its_options(office, client, settings, give_property):
    give_property(lambda row: row.team.name)
    is_named = admin.display(boolean=True, description="Named?")(lambda self, row: bool(row.shown))
    loud = admin.display(ordering="name")(lambda self, row: row.name.upper())
    options = {"list_display": ["is_named", "loud"], "list_display_links": ["loud"]}
    use_admins(settings, {Report: guarded_admin(is_named=is_named, loud=loud, **options)})
    Report.objects.create(team=office.team, name="a-report")
    page = client.get(admin_url(Report), {"o": "-1"}).text
    assert page.index("REPORT-ONE</a>") < page.index("A-REPORT</a>")
    for part in ("Named?", "icon-yes", "field-loud", "sortable column-loud"):
        assert part in page
    authz.deny(office.ann, "view", office.team)
    assert "icon-yes" not in client.get(admin_url(Report)).text


@pytest.mark.parametrize("has_rows", [True, False])
def test_an_inline_prints_nothing_hidden_on_a_stored_or_a_blank_row(
    office, client, settings, give_property, has_rows
):
    give_property(lambda row: row.team.account.name + "-corp")
    if not has_rows:
        office.report.delete()
    inline = inline_of(Report, fields=["name", "shown"], readonly_fields=["shown"], extra=1)
    use_admins(settings, {Team: guarded_admin(fields=["name"], inlines=[inline])})
    allow(office, ["add", "change"])
    url = admin_url(office.team, "change/")
    assert "Acme-corp" in client.get(url).text
    authz.deny(office.ann, "view", office.acme)
    page = client.get(url).text
    assert ("red-team" in page, "Acme-corp" in page) == (True, False)


def test_an_export_empties_a_cell_from_a_hidden_row(office, client, settings, give_property):
    give_property(WAYS["first"])

    class Reports(resources.ModelResource):
        by_property = fields.Field(attribute="shown")
        by_method = fields.Field()

        class Meta:
            model = Report
            fields = ["name", "by_property", "by_method"]

        def dehydrate_by_method(self, row):
            return row.shown

    options = {"resource_classes": [Reports], "skip_export_form": True}
    use_admins(settings, {Report: guarded_admin(ImportExportMixin, admin.ModelAdmin, **options)})
    url = admin_url(Report, "export/")
    assert "report-one,plain-tag,plain-tag" in client.get(url).text
    authz.deny(office.ann, "view", office.label)
    assert "report-one,," in client.get(url).text


def project_name(record):
    return f"in-{record.project.name}"


def test_a_column_of_the_history_prints_nothing_hidden(office, client, settings):
    record = Record.objects.create(project=office.web, title="minutes")
    options = {"history_list_display": ["place"], "place": lambda self, row: project_name(row)}
    use_admins(settings, {Record: guarded_admin(SimpleHistoryAdmin, **options)})
    url = admin_url(record, "history/")
    assert "in-web" in client.get(url).text
    authz.deny(office.ann, "view", office.web)
    page = client.get(url).text
    assert ("minutes" in page, "in-web" in page) == (True, False)


def test_an_address_carries_nothing_from_a_hidden_row(office, client, settings, monkeypatch):
    monkeypatch.setattr(Record, "get_absolute_url", lambda row: f"/{project_name(row)}/")
    record = Record.objects.create(project=office.web, title="minutes")
    allow(office, "change")
    on_site = f"/admin/r/{ContentType.objects.get_for_model(Record).pk}/{record.pk}/"
    monkeypatch.setattr("tests.admin.doors.PlainView.success_url", None)

    def addresses():
        use_admins(settings, {Record: guarded_admin()})
        responses = [client.get(on_site)]
        GenericDoor(settings, client).open(Record, fields=["title"])
        responses.append(client.post(f"/{record.pk}/change/", {"title": "new"}))
        return ["in-web" in response.get("Location", "") for response in responses]

    assert addresses() == [True, True]
    authz.deny(office.ann, "view", office.web)
    assert addresses() == [False, False]


def test_a_property_that_narrows_its_own_query_is_shown_on_a_long_list(office, rf, give_property):
    give_property(lambda row: authz.permitted(office.ann, "view", row.labels.all()).count())
    Report.objects.bulk_create(Report(team=office.team) for _row in range(105))
    office.hidden_label.reports.set(Report.objects.all())
    rows = serialize(office, rf, Report.objects.order_by("pk"))
    assert [row["out"] for row in rows] == ["1"] + ["0"] * 105
