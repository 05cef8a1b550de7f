"""A hidden value cannot be learned from the other end of a relation, or by filtering or sorting."""

import django_filters
import pytest
from django import forms
from django.contrib import admin
from django.db.models import Prefetch
from django.http import HttpResponse
from django.template import Context, Template
from django.urls import path
from django.views import generic
from rest_framework import pagination, serializers
from rest_framework.decorators import action

from goiter_authz import authz
from goiter_authz.admin import AuthzInlineMixin
from tests.admin.doors import admin_url, allow, generic_view, guarded_admin, use_admins
from tests.helpers import client_for, use_urls
from tests.office.models import Label, Report, Team
from tests.rest_framework.harness import serializer_for, serve


def serve_api(office, settings, serializer_class, **options):
    queryset = serializer_class.Meta.model.objects.order_by("pk")
    serve(settings, queryset=queryset, serializer_class=serializer_class, **options)
    return client_for(office.ann)


def hide(office, row, field):
    authz.deny(office.ann, "view", row, fields=[field])


@pytest.mark.parametrize(("model", "key"), [(Team, "team"), (Label, "labels")])
def test_a_reverse_relation_tells_no_hidden_key(office, settings, model, key):
    office.report.labels.add(office.label)
    serializer_class = serializer_for(
        model,
        ["reports", "nested", "total"],
        nested=serializer_for(Report, ["name"])(source="reports.all", many=True),
        total=serializers.IntegerField(source="reports.count"),
    )
    api = serve_api(office, settings, serializer_class, filterset_fields=["reports__name"])
    hide(office, office.report, "secret")
    shown = {"reports": [office.report.pk], "nested": [{"name": "report-one"}], "total": 1}
    assert api.get("/x/?reports__name=report-one").json() == [shown]

    hide(office, office.report, key)
    assert api.get("/x/").json() == [{"reports": [], "nested": []}]
    assert api.get("/x/?reports__name=report-one").status_code == 403


def test_prefetched_rows_tell_no_hidden_key(office, settings):
    recent = serializer_for(Report, ["name"])(many=True)
    serve(
        settings,
        queryset=Team.objects.prefetch_related(Prefetch("reports", to_attr="recent")),
        serializer_class=serializer_for(Team, ["recent"], recent=recent),
    )
    api = client_for(office.ann)
    hide(office, office.report, "secret")
    assert api.get("/x/").json() == [{"recent": [{"name": "report-one"}]}]
    hide(office, office.report, "team")
    assert api.get("/x/").json() == [{"recent": []}]


def test_a_member_whose_key_is_hidden_is_kept(office, settings):
    allow(office, "change")
    office.report.labels.add(office.label)
    hide(office, office.report, "labels")
    api = serve_api(office, settings, serializer_for(Label, ["reports"]))
    assert api.patch(f"/x/{office.label.pk}/", {"reports": []}).status_code == 200
    assert list(office.label.reports.all()) == [office.report]


def test_an_inline_tells_no_hidden_key(office, settings, client):
    class Reports(AuthzInlineMixin, admin.TabularInline):
        model = Report
        fields = ["name"]

    use_admins(settings, {Team: guarded_admin(inlines=[Reports])})
    hide(office, office.report, "secret")
    assert "report-one" in client.get(admin_url(office.team, "change/")).text
    hide(office, office.report, "team")
    assert "report-one" not in client.get(admin_url(office.team, "change/")).text


def test_a_cursor_paginator_sorts_by_no_hidden_field(office, settings):
    class Pages(pagination.CursorPagination):
        page_size = 5
        ordering = ("id", "secret")

    @action(detail=False)
    def recent(self, request):
        page = self.paginate_queryset(self.get_queryset())
        return self.get_paginated_response(self.get_serializer(page, many=True).data)

    options = {"recent": recent, "authz_actions": {"recent": "view"}, "pagination_class": Pages}
    api = serve_api(office, settings, serializer_for(Report, ["id", "name", "secret"]), **options)
    hide(office, office.report, "secret")
    assert api.get("/x/recent/").status_code == 200
    assert api.get("/x/recent/?ordering=name,id").status_code == 200
    assert api.get("/x/recent/?ordering=name,secret").status_code == 403


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_formset_inside_a_list_or_a_dict(office, settings, client, is_shared):
    formset_class = forms.inlineformset_factory(Team, Report, fields=["labels"])
    page_context = {"sections": {"first": [("Reports", formset_class(instance=office.team))]}}
    options = {"get_context_data": lambda self, **kwargs: page_context}
    if is_shared:
        options = {"extra_context": page_context}

    def render(self, context):
        return HttpResponse(Template("{{ sections.first.0.1 }}").render(Context(context)))

    view = generic_view(generic.DetailView, model=Team, render_to_response=render, **options)
    use_urls(settings, [path("<pk>/", view)])
    page = client.get(f"/{office.team.pk}/").text
    assert "plain-tag" in page
    assert "unseen-tag" not in page
    if is_shared:
        authz.grant(office.bob, "view", authz.EVERYTHING, scope=office.acme)
        client.force_login(office.bob)
        assert "unseen-tag" in client.get(f"/{office.team.pk}/").text


WAYS_TO_FILTER = [
    lambda rows, lookups: rows.filter(**lookups),
    lambda rows, lookups: Report.objects.filter(**lookups).order_by("pk"),
    lambda rows, lookups: rows & Report.objects.filter(**lookups),
    lambda rows, lookups: Report.objects.filter(**lookups) & rows,
    lambda rows, lookups: rows.filter(name="other") | Report.objects.filter(**lookups),
]
# A lookup, a value that matches, and the row and field that it compares.
COMPARISONS = [
    ("secret__startswith", "s3", "report", "secret"),
    ("team__name__startswith", "red", "team", "name"),
    ("labels__name__startswith", "plain", "label", "name"),
]


@pytest.mark.parametrize("find", WAYS_TO_FILTER)
@pytest.mark.parametrize(("lookup", "value", "row", "field"), COMPARISONS)
def test_an_admins_own_search_or_filter(office, settings, client, find, lookup, value, row, field):
    class Starts(admin.SimpleListFilter):
        title = parameter_name = "starts"

        def lookups(self, request, model_admin):
            return [(value, "Starts so")]

        def queryset(self, request, queryset):
            return find(queryset, {lookup: self.value()}) if self.value() else None

    def search(self, request, rows, term):
        return find(rows, {lookup: term}) if term else rows, False

    office.report.labels.add(office.label)
    options = {"search_fields": ["name"], "get_search_results": search, "list_filter": [Starts]}
    use_admins(settings, {Report: guarded_admin(ordering=["pk"], **options)})

    def found(query):
        response = client.get(admin_url(Report, query))
        return response.status_code == 200 and "report-one" in response.text

    assert found(f"?q={value}")
    assert found(f"?starts={value}")
    assert "Starts so (1)" in client.get(admin_url(Report, "?_facets=1")).text
    hide(office, getattr(office, row), field)
    assert found("?_facets=1")
    assert not found(f"?q={value}")
    assert not found(f"?starts={value}")
    assert "Starts so (1)" not in client.get(admin_url(Report, "?_facets=1")).text


@pytest.mark.parametrize("find", WAYS_TO_FILTER[1:])
@pytest.mark.parametrize(("lookup", "value", "row", "field"), COMPARISONS)
def test_a_filter_that_starts_from_a_manager(office, settings, find, lookup, value, row, field):
    class Filters(django_filters.FilterSet):
        q = django_filters.CharFilter(method=lambda rows, name, text: find(rows, {lookup: text}))

    office.report.labels.add(office.label)
    api = serve_api(office, settings, serializer_for(Report, ["name"]), filterset_class=Filters)
    assert api.get(f"/x/?q={value}").json() == [{"name": "report-one"}]
    hide(office, getattr(office, row), field)
    assert api.get(f"/x/?q={value}").status_code == 403
