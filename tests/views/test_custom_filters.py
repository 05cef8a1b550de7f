"""A host's searches, filters and lookups get past no guard, whichever door they are behind."""

from datetime import timedelta

import django_filters
import pytest
from django import forms
from django.contrib import admin
from django.urls import path
from django.utils import timezone
from django.views import generic
from django_filters.rest_framework import DjangoFilterBackend
from django_filters.views import FilterView
from rest_framework import filters, pagination, serializers

from example_project.billing.models import Invoice
from goiter_authz import authz
from tests.admin.doors import admin_url, allow, generic_view, guarded_admin, use_admins
from tests.helpers import client_for, use_urls
from tests.office.models import Report, Team
from tests.rest_framework.harness import serializer_for, serve

WAYS_TO_ADD_ROWS = [
    lambda rows: rows | rows.model.objects.all(),
    lambda rows: (rows | rows.model.objects.exclude(name="")).exclude(name="other"),
    lambda rows: rows.model.objects.order_by("pk"),
]


@pytest.fixture
def far_report(office):
    return Report.objects.create(team=office.far_team, name="far-report")


def serve_reports(settings, **options):
    options.setdefault("serializer_class", serializer_for(Report, ["name"]))
    serve(settings, queryset=Report.objects.order_by("pk"), **options)


@pytest.mark.parametrize("add_rows", WAYS_TO_ADD_ROWS)
def test_an_admins_search_or_filter_adds_no_hidden_row(far_report, settings, client, add_rows):
    class Everything(admin.SimpleListFilter):
        title = parameter_name = "everything"

        def lookups(self, request, model_admin):
            return [("yes", "yes")]

        def queryset(self, request, queryset):
            return add_rows(queryset)

    searching_admin = guarded_admin(
        ordering=["pk"],
        search_fields=["name"],
        get_search_results=lambda self, request, rows, term: (add_rows(rows), False),
    )
    filtering_admin = guarded_admin(list_filter=[Everything], autocomplete_fields=["team"])
    use_admins(settings, {Team: searching_admin, Report: filtering_admin})
    for url, shown in [
        (admin_url(Team, "?q=team"), "red-team"),
        ("/admin/autocomplete/?app_label=office&model_name=report&field_name=team", "red-team"),
        (admin_url(Report, "?everything=yes"), "report-one"),
    ]:
        page = client.get(url).content.decode()
        assert shown in page
        assert "far-" not in page


@pytest.mark.parametrize(
    "add_rows",
    [*WAYS_TO_ADD_ROWS, lambda rows: rows.order_by().union(Report.objects.all()).order_by("id")],
)
def test_a_filter_set_adds_no_hidden_row(office, far_report, settings, client, add_rows):
    class Reports(django_filters.FilterSet):
        q = django_filters.CharFilter(method=lambda rows, name, value: add_rows(rows))

    use_urls(settings, [path("", generic_view(FilterView, model=Report, filterset_class=Reports))])
    assert client.get("/?q=x").content == b"[<Report: report-one>]"

    pages = type("Pages", (pagination.PageNumberPagination,), {"page_size": 5})
    serve_reports(
        settings,
        filter_backends=[DjangoFilterBackend],
        filterset_class=Reports,
        pagination_class=pages,
    )
    assert client_for(office.ann).get("/x/?q=x").data["count"] == 1


def test_a_filter_view_compares_no_hidden_field(office, settings, client):
    view = generic_view(FilterView, model=Report, filterset_fields=["name", "team__name"])
    use_urls(settings, [path("", view)])
    assert b"report-one" in client.get("/?team__name=red-team").content
    authz.deny(office.ann, "view", office.team, fields=["name"])
    assert client.get("/?team__name=red-team").status_code == 403
    assert b"report-one" in client.get("/?name=report-one").content


@pytest.mark.parametrize("query", ["from=b", "ordering=secret", "ordering=name,-secret", "not=1"])
def test_a_parameter_alters_no_default_on_a_hidden_field(office, settings, query):
    class Defaults(filters.BaseFilterBackend):
        def filter_queryset(self, request, queryset, view):
            recent = queryset.filter(updated_at__gt=timezone.now() - timedelta(days=1))
            keep = recent.exclude if "not" in request.query_params else recent.filter
            return keep(secret__gte=request.query_params.get("from", "a"))

    serve_reports(
        settings,
        filter_backends=[Defaults, filters.OrderingFilter],
        ordering=["name", "secret"],
        ordering_fields=["name", "secret"],
    )
    api = client_for(office.ann)
    assert api.get(f"/x/?{query}").status_code == 200
    authz.deny(office.ann, "view", Report, scope=office.acme, fields=["secret", "updated_at"])
    assert api.get(f"/x/?{query}").status_code == 403
    assert api.get("/x/?page=1").data == [{"name": "report-one"}]


def test_a_form_neither_prints_nor_confirms_the_name_that_picks_a_row(office, settings, client):
    class ByName(forms.ModelForm):
        team = forms.ModelChoiceField(Team.objects.all(), to_field_name="name")

        class Meta:
            model = Report
            fields = ["name", "team"]

    view = generic_view(generic.UpdateView, model=Report, form_class=ByName)
    use_urls(settings, [path("<pk>/", view)])
    allow(office, "change")
    url = f"/{office.report.pk}/"
    assert client.post(url, {"name": "one", "team": "red-team"}).status_code == 302

    authz.deny(office.ann, "view", office.team)
    alias = f"not-shown-{office.team.pk}"
    page = client.get(url).content.decode()
    assert "red-team" not in page
    assert f'value="{alias}" selected' in page
    right, wrong = (client.post(url, {"team": guess}).content for guess in ("red-team", "wrong"))
    assert right == wrong
    assert client.post(url, {"name": "two", "team": alias}).status_code == 302
    assert Report.objects.get(name="two").team == office.team


def test_the_api_confirms_no_hidden_slug(office, settings):
    class Reports(django_filters.FilterSet):
        team = django_filters.ModelChoiceFilter(queryset=Team.objects.all(), to_field_name="name")

    team = serializers.SlugRelatedField(slug_field="name", queryset=Team.objects.all())
    serve_reports(
        settings,
        serializer_class=serializer_for(Report, ["team"], team=team),
        filter_backends=[DjangoFilterBackend],
        filterset_class=Reports,
    )
    allow(office, "change")
    api = client_for(office.ann)

    def answers(guess):
        patched = api.patch(f"/x/{office.report.pk}/", {"team": guess})
        return patched.status_code, api.get(f"/x/?team={guess}").status_code

    assert answers("red-team") == (200, 200)
    authz.deny(office.ann, "view", office.team)
    assert answers("red-team") == answers("wrong") == (400, 400)


@pytest.mark.parametrize("door", ["api", "view", "view with no model"])
def test_a_row_that_get_object_creates_needs_add(office, settings, client, door):
    def get_object(self):
        return Invoice.objects.get_or_create(project_id=self.kwargs["pk"], number="new")[0]

    if door == "api":
        serve(settings, get_object=get_object)
        send = client_for(office.ann).patch
    else:
        model = Invoice if door == "view" else None
        view = generic_view(
            generic.UpdateView, model=model, fields=["number"], get_object=get_object
        )
        use_urls(settings, [path("x/<int:pk>/", view)])
        send = client.post
    allow(office, ["add", "change"])
    assert send(f"/x/{office.far.pk}/", {"number": "new"}).status_code == 403
    assert send(f"/x/{office.web.pk}/", {"number": "new"}).status_code in (200, 302)
    assert Invoice.objects.get(number="new").project == office.web


def test_a_detail_view_with_a_list_checks_its_action_on_its_object(office, settings, client):
    bases = (generic.DetailView, generic.list.MultipleObjectMixin)
    view = generic_view(*bases, model=Invoice, authz_action="approve", object_list=[])
    use_urls(settings, [path("<pk>/", view)])
    authz.grant(office.ann, "approve", office.web_bill)
    assert client.get(f"/{office.web_bill.pk}/").status_code == 200
    assert client.get(f"/{office.app_bill.pk}/").status_code == 403
