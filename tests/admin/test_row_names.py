"""A row whose ``str()`` is made of a hidden field goes by an anonymous label."""

import pytest
from django.contrib import admin
from django.contrib.messages import get_messages
from django.db import connection, models
from django.test.utils import CaptureQueriesContext
from django.urls import path
from rest_framework import renderers, serializers, viewsets
from rest_framework.test import APIClient

from example_project.billing.models import Folder
from goiter_authz import authz
from goiter_authz.admin import AuthzInlineMixin, NestedScopeAdmin
from goiter_authz.rest_framework import AuthzSerializerMixin, AuthzViewSetMixin
from tests.admin.doors import admin_url, allow, formset_data, guarded_admin, use_admins
from tests.helpers import use_urls
from tests.office.models import Report, Team


class ReportInline(AuthzInlineMixin, admin.StackedInline):
    model = Report
    fields = ["secret"]
    extra = 0


@pytest.fixture(autouse=True)
def site(office, settings, monkeypatch):
    monkeypatch.setattr(Report, "__str__", lambda report: report.name)
    reports = guarded_admin(
        fields=["secret"], list_display=["__str__", "secret"], list_editable=["secret"]
    )
    teams = guarded_admin(fields=["name"], inlines=[ReportInline])
    use_admins(settings, {Report: reports, Team: teams})
    allow(office, ["change", "delete"])


def hide(office, field):
    authz.deny(office.ann, "view", Report, scope=office.acme, fields=[field])


def page_text(office, client, page):
    change, delete = (admin_url(office.report, name) for name in ("change/", "delete/"))
    selection = {"action": "delete_selected", "_selected_action": office.report.pk}
    requests = {
        "list": (admin_url(Report), None),
        "form": (change, None),
        "inline": (admin_url(office.team, "change/"), None),
        "saved": (change, {"secret": "new"}),
        "popup": (change, {"secret": "new", "_popup": "1"}),
        "delete": (delete, None),
        "deleted": (delete, {"post": "yes"}),
        "delete selected": (admin_url(Report), selection),
        "deleted selected": (admin_url(Report), selection | {"post": "yes"}),
    }
    url, data = requests[page]
    response = client.get(url) if data is None else client.post(url, data)
    assert response.status_code in (200, 302)
    said = [str(message) for message in get_messages(response.wsgi_request)]
    return " ".join([response.text, *said, client.get("/admin/").text])  # with "Recent actions"


@pytest.mark.parametrize(("hidden_field", "is_named"), [("name", False), ("labels", True)])
@pytest.mark.parametrize(
    "page",
    [
        "list",
        "form",
        "inline",
        "saved",
        "popup",
        "delete",
        "deleted",
        "delete selected",
        "deleted selected",
    ],
)
def test_a_row_is_named_only_after_visible_fields(office, client, page, hidden_field, is_named):
    hide(office, hidden_field)
    text = page_text(office, client, page)
    assert ("report-one" in text) is is_named
    assert (f"Report {office.report.pk} (not shown)" in text) is not is_named


def test_a_name_that_is_made_of_a_hidden_relation(office, client, monkeypatch):
    def name(report):
        return f"{report.team.name} {[label.name for label in report.labels.all()]}"

    monkeypatch.setattr(Report, "__str__", name)
    office.report.labels.add(office.label)
    assert "plain-tag" in page_text(office, client, "form")
    hide(office, "labels")
    assert "plain-tag" not in page_text(office, client, "form")


def test_a_name_that_is_made_of_a_hidden_parent(office, client, monkeypatch):
    monkeypatch.setattr(Report, "__str__", lambda report: report.team.name)
    hide(office, "name")
    assert "red-team" in page_text(office, client, "form")
    authz.deny(office.ann, "view", office.team, fields=["name"])
    assert "red-team" not in page_text(office, client, "form")


@pytest.mark.parametrize("page", ["form", "list", "inline"])
def test_the_label_is_never_saved(office, client, monkeypatch, page):
    def clean(report):
        report.secret = f"of {report}"

    monkeypatch.setattr(Report, "clean", clean)
    hide(office, "name")
    row = {"id": office.report.pk, "secret": "new"}
    url, data = {
        "form": (admin_url(office.report, "change/"), row),
        "list": (admin_url(Report), formset_data("form", row, initial=1) | {"_save": "1"}),
        "inline": (
            admin_url(office.team, "change/"),
            formset_data("reports", row, initial=1) | {"name": "red-team"},
        ),
    }[page]
    assert client.post(url, data).status_code == 302
    office.report.refresh_from_db()
    assert (office.report.name, office.report.secret) == ("report-one", "of report-one")


@pytest.mark.parametrize("hidden_field", ["name", "labels"])
def test_the_queries_of_a_list_do_not_grow_with_its_rows(office, client, hidden_field):
    def count_queries():
        with CaptureQueriesContext(connection) as queries:
            assert client.get(admin_url(Report)).status_code == 200
        return len(queries)

    hide(office, hidden_field)
    count_queries()  # fills the cache of content types
    for_one_row = count_queries()
    Report.objects.bulk_create(Report(team=office.team) for _ in range(5))
    assert count_queries() == for_one_row


@pytest.mark.parametrize(("hidden_field", "is_named"), [("name", False), ("project", True)])
def test_a_tree_and_a_drag_in_it(office, client, settings, hidden_field, is_named):
    use_admins(settings, {Folder: NestedScopeAdmin})
    allow(office, "add")
    top, dragged = (Folder.objects.create(project=office.web, name=name) for name in ("a", "zq-b"))
    authz.deny(office.ann, "view", dragged, fields=[hidden_field])
    drag = {"cmd": "move_node", "position": "last-child", "cut_item": dragged.pk}
    assert client.post(admin_url(Folder), drag | {"pasted_on": top.pk}).text.startswith("OK")
    text = client.get(admin_url(Folder)).text
    assert ("moved." in text, "zq-b" in text) == (True, is_named)


@pytest.mark.parametrize(("hidden_field", "is_named"), [("name", False), ("labels", True)])
def test_a_link_in_the_browsable_api(office, settings, hidden_field, is_named):
    class Links(AuthzSerializerMixin, serializers.ModelSerializer):
        link = serializers.HyperlinkedIdentityField("report")

        class Meta:
            model = Report
            fields = ["link", "secret"]

    class Reports(AuthzViewSetMixin, viewsets.ReadOnlyModelViewSet):
        queryset = Report.objects.all()
        serializer_class = Links
        renderer_classes = [renderers.AdminRenderer]

    use_urls(settings, [path("<pk>/", Reports.as_view({"get": "retrieve"}), name="report")])
    hide(office, hidden_field)
    client = APIClient()
    client.force_authenticate(office.ann)
    text = client.get(f"/{office.report.pk}/").text
    assert ("s3cret" in text, "report-one" in text) == (True, is_named)


@pytest.mark.parametrize(("hidden_field", "is_named"), [("name", False), ("labels", True)])
def test_the_error_on_deleting_an_inline_row(office, client, monkeypatch, hidden_field, is_named):
    key = Report.labels.through._meta.get_field("report")
    monkeypatch.setattr(key.remote_field, "on_delete", models.PROTECT)
    office.report.labels.add(office.label)
    hide(office, hidden_field)
    row = {"id": office.report.pk, "secret": "s3cret", "DELETE": "on"}
    data = formset_data("reports", row, initial=1) | {"name": "red-team"}
    text = client.post(admin_url(office.team, "change/"), data).text
    assert ("protected related objects" in text, "report-one" in text) == (True, is_named)
