"""The hooks that projects commonly override neither crash a guarded view nor get past it."""

import pytest
from django import forms
from django.http import HttpResponse
from django.template import Context, Template
from django.urls import path
from django.views import generic
from django_filters.views import FilterView

from goiter_authz import authz
from tests.admin.doors import allow, generic_view
from tests.helpers import use_urls
from tests.office.models import Report, Team

REPORTS = Report.objects.all()
LISTS = {
    "slice": lambda view: REPORTS.order_by("-pk")[:1],
    "union": lambda view: REPORTS.filter(secret="").union(REPORTS.exclude(secret="")),
    "sliced union": lambda view: REPORTS.union(REPORTS.all()).order_by("-id")[:1],
    "union of values": lambda view: REPORTS.values("name").union(Team.objects.values("name")),
    "list": lambda view: list(REPORTS.all()),
}


@pytest.mark.parametrize("rows", LISTS.values(), ids=LISTS)
def test_a_list_may_be_one_that_cannot_be_filtered(office, client, settings, rows):
    Report.objects.create(team=office.far_team, name="far-report")
    view = generic_view(generic.ListView, model=Report, get_queryset=rows)
    use_urls(settings, [path("", view)])
    page = client.get("/").text
    assert ("report-one" in page, "far-" in page) == (True, False)


def test_an_initial_value_does_not_reach_a_field_that_may_not_be_changed(office, client, settings):
    options = {"fields": ["name", "secret"], "get_initial": lambda view: view.request.GET.dict()}
    use_urls(settings, [path("<pk>/", generic_view(generic.UpdateView, model=Report, **options))])
    allow(office, "change")
    url = f"/{office.report.pk}/?secret=forged"
    assert "forged" in client.get(url).text
    authz.deny(office.ann, "change", office.report, fields=["secret"])
    assert client.post(url, {"name": "new"}).status_code == 302
    assert list(REPORTS.values_list("name", "secret")) == [("new", "s3cret")]


def test_a_plain_form_in_the_context_offers_each_user_their_own_rows(office, client, settings):
    class Search(forms.Form):
        team = forms.ModelChoiceField(Team.objects.all())

    view = generic_view(generic.ListView, model=Report, extra_context={"form": Search()})
    use_urls(settings, [path("", view)])
    authz.grant(office.bob, "view", authz.EVERYTHING, scope=office.globex)
    for user, expected in (office.ann, (True, False)), (office.bob, (False, True)):
        client.force_login(user)
        page = client.get("/").text
        assert ("red-team" in page, "far-team" in page) == expected


def test_the_form_of_a_filter_view_offers_no_hidden_row(office, client, settings):
    def render(view, context):
        return HttpResponse(f"{context['filter'].form} {list(context['object_list'])}")

    options = {"model": Report, "filterset_fields": ["team"], "render_to_response": render}
    use_urls(settings, [path("", generic_view(FilterView, **options))])
    page = client.get("/", {"team": office.team.pk}).text
    assert ("report-one" in page, "red-team" in page, "far-team" in page) == (True, True, False)


@pytest.fixture
def falsy_rows(office, monkeypatch):
    for model in (Report, Team, type(office.ann)):
        monkeypatch.setattr(model, "__len__", lambda self: 0, raising=False)


def test_a_falsy_row_is_kept_to_the_fields_that_may_be_changed(
    office, client, settings, monkeypatch
):
    def post(view, request, pk):
        report = view.get_object()
        report.secret = "new"
        report.save()
        return HttpResponse()

    monkeypatch.setattr(Report, "__len__", lambda self: 0, raising=False)
    use_urls(settings, [path("<pk>/", generic_view(generic.UpdateView, model=Report, post=post))])
    authz.grant(office.ann, "change", office.report, fields=["name"])
    assert client.post(f"/{office.report.pk}/").status_code == 403
    allow(office, "change")
    assert client.post(f"/{office.report.pk}/").status_code == 200


def test_the_tags_take_a_falsy_scope_or_user(office, falsy_rows):
    template = Template(
        '{% load authz %}{% can "view" "office.Report" scope=team user=user fields=fields %} '
        '{% can_any "view" "office.Report" scope=team user=user %}'
    )

    def render(**values):
        usual = {"team": office.team, "user": office.ann, "fields": "name"}
        return template.render(Context(usual | values))

    assert render() == "True True"
    assert render(team=office.far_team) == render(team=None) == render(user=None) == "False False"
    assert render(fields=None) == "False True"
