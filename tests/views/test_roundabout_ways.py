"""Other spellings of an action, and other routes to rows, meet the usual guards."""

import django_filters
import pytest
from django import forms
from django.contrib import admin
from django.http import HttpResponse
from django.urls import path
from django.views import generic
from rest_framework import serializers
from rest_framework.decorators import action
from rest_framework.response import Response

from example_project.billing.models import Account
from goiter_authz import authz
from goiter_authz.admin import AuthzAdminMixin
from tests.admin.doors import PlainView, admin_url, allow, generic_view, guarded_admin, use_admins
from tests.helpers import client_for, use_urls
from tests.office.models import Label, Report, Team
from tests.rest_framework.harness import serializer_for, serve
from tests.zoo.models import Voucher

REPORTS = Report.objects.order_by("pk")


@pytest.fixture
def api(office, settings):
    """Routes a view set for reports, and returns Ann's client."""

    def api(serializer_class=None, **attributes):
        serializer_class = serializer_class or serializer_for(Report, ["id", "name"])
        serve(settings, queryset=REPORTS, serializer_class=serializer_class, **attributes)
        return client_for(office.ann)

    return api


@pytest.fixture
def far_report(office):
    return Report.objects.create(team=office.far_team, name="far-report")


@pytest.mark.parametrize("spelling", ["update", "change_report", "office.change_report"])
def test_field_limits_hold_under_any_spelling_of_change(office, api, spelling):
    def partial_update(self, request, pk):
        REPORTS.filter(pk=pk).update(secret=request.data["secret"])
        return Response()

    client = api(partial_update=partial_update, authz_actions={"partial_update": spelling})
    url = f"/x/{office.report.pk}/"
    authz.grant(office.ann, "change", office.report, fields=["name"])
    assert client.patch(url, {"secret": "new"}).status_code == 403
    assert REPORTS.get().secret == "s3cret"
    allow(office, "change")
    assert client.patch(url, {"secret": "new"}).status_code == 200


@pytest.mark.parametrize("detail", [True, False])
@pytest.mark.parametrize(
    ("mapped_to", "needed"),
    [
        ("view", "change"),
        ("read", "change"),
        ("view", "delete"),
        ("office.change_report", "delete"),
    ],
)
def test_a_standard_action_stands_in_for_no_other(office, api, mapped_to, needed, detail):
    @action(detail=detail, methods=["post"])
    def run(self, request, pk=None):
        rows = self.get_queryset()
        if needed == "change":
            rows.update(name="new")
        else:
            rows.delete()
        return Response()

    client = api(run=run, authz_actions={"run": mapped_to})
    url = f"/x/{office.report.pk}/run/" if detail else "/x/run/"
    allow(office, mapped_to)
    assert client.post(url).status_code == 403
    assert REPORTS.get().name == "report-one"
    allow(office, needed)
    assert client.post(url).status_code == 200
    assert not REPORTS.filter(name="report-one").exists()


@pytest.mark.parametrize(
    "reshape",
    [
        lambda data: {"attributes": data},
        lambda data: {name.upper(): value for name, value in data.items()},
        lambda data: list(data.values()),
    ],
)
def test_reshaped_output_prints_no_hidden_row(office, api, reshape):
    team_name = serializers.CharField(source="team.name", read_only=True)

    class Reshaping(serializer_for(Report, ["id", "team_name"], team_name=team_name)):
        def to_representation(self, instance):
            return reshape(super().to_representation(instance))

    client = api(Reshaping)
    assert "red-team" in client.get("/x/").text
    authz.deny(office.ann, "view", office.team)
    response = client.get("/x/")
    assert (response.status_code, "red-team" in response.text) == (200, False)


def test_a_related_field_with_its_own_lookup_accepts_no_hidden_row(office, api):
    class LabelField(serializers.PrimaryKeyRelatedField):
        def to_internal_value(self, data):
            return self.queryset.get(pk=data)

    labels = LabelField(many=True, queryset=Label.objects.all())
    client = api(serializer_for(Report, ["labels"], labels=labels))
    allow(office, "change")
    for label, status in (office.hidden_label, 400), (office.label, 200):
        response = client.patch(f"/x/{office.report.pk}/", {"labels": [label.pk]})
        assert response.status_code == status
    assert list(office.report.labels.all()) == [office.label]


@pytest.mark.parametrize("kind", ["api", "admin", "view"])
def test_a_row_that_a_field_creates_needs_add(office, api, client, settings, kind):
    def find_or_create(labels, name):
        return labels.get_or_create(name=name, account=office.acme)[0]

    class ApiField(serializers.SlugRelatedField):
        def to_internal_value(self, data):
            return find_or_create(self.queryset, data)

    class FormField(forms.ModelMultipleChoiceField):
        def clean(self, value):
            return [find_or_create(self.queryset, name) for name in value]

    class Form(forms.ModelForm):
        labels = FormField(Label.objects.all())

        class Meta:
            model = Report
            fields = ["labels"]

    url, send = admin_url(office.report, "change/"), client.post
    if kind == "api":
        labels = ApiField(many=True, slug_field="name", queryset=Label.objects.all())
        url = f"/x/{office.report.pk}/"
        send = api(serializer_for(Report, ["labels"], labels=labels)).patch
    elif kind == "admin":
        use_admins(settings, {Report: guarded_admin(form=Form)})
    else:
        view = generic_view(generic.UpdateView, model=Report, form_class=Form)
        use_urls(settings, [path("admin/office/report/<pk>/change/", view)])

    allow(office, "change")
    assert send(url, {"labels": ["new"]}).status_code in (200, 403)
    assert not Label.objects.filter(name="new").exists()
    allow(office, "add", Label)
    send(url, {"labels": ["new"]})
    assert office.report.labels.get().name == "new"


class ReportFilter(django_filters.FilterSet):
    class Meta:
        model = Report
        fields = ["team", "team__name"]


class TeamForm(forms.Form):
    team = forms.ModelChoiceField(Team.objects.all())


def print_extra(view, context):
    extra = context["extra"]
    if isinstance(extra, ReportFilter):
        return HttpResponse(f"{extra.form} {list(extra.qs)}")
    return HttpResponse(f"{extra} {extra.empty_form}")


@pytest.mark.parametrize("is_shared", [True, False])
@pytest.mark.parametrize(
    "build",
    [
        ReportFilter,
        forms.formset_factory(TeamForm),
        forms.modelformset_factory(Report, fields=["name", "team"]),
    ],
)
def test_formsets_and_filter_sets_in_the_context_show_each_user_their_own_rows(
    office, far_report, client, settings, build, is_shared
):
    extra_context = {"extra": build()} if is_shared else property(lambda view: {"extra": build()})
    options = {"extra_context": extra_context, "render_to_response": print_extra}
    use_urls(settings, [path("", generic_view(generic.ListView, model=Report, **options))])
    authz.grant(office.bob, "view", authz.EVERYTHING, scope=office.globex)
    for user, shown, hidden in (
        (office.ann, "red-team", ["far-"]),
        (office.bob, "far-team", ["red-team", "report-one"]),
    ):
        client.force_login(user)
        page = client.get("/").text
        assert shown in page
        assert not any(name in page for name in hidden)


def test_a_filter_set_that_get_queryset_has_run(office, far_report, client, settings):
    class Reports(PlainView, generic.ListView):
        model = Report
        render_to_response = print_extra

        def get_queryset(self):
            self.filterset = ReportFilter(self.request.GET, super().get_queryset())
            return self.filterset.qs

        def get_context_data(self):
            return super().get_context_data(extra=self.filterset)

    use_urls(settings, [path("", Reports.as_view())])
    for query in {}, {"team__name": "red-team"}, {"team": office.far_team.pk}:
        page = client.get("/", query).text
        assert ("report-one" in page, "far-" in page) == (True, False)
    authz.deny(office.ann, "view", office.team, fields=["name"])
    assert client.get("/", {"team__name": "red-team"}).status_code == 403


def test_the_queryset_from_super_is_narrowed(office, far_report, client, settings):
    class Export(PlainView, generic.ListView):
        model = Report

        def get(self, request):
            return HttpResponse(", ".join(map(str, super().get_queryset())))

    class ReportAdmin(AuthzAdminMixin, admin.ModelAdmin):
        def get_urls(self):
            return [path("export/", self.admin_site.admin_view(self.export)), *super().get_urls()]

        def export(self, request):
            return HttpResponse(", ".join(map(str, super().get_queryset(request))))

    use_urls(settings, [path("", Export.as_view())])
    assert client.get("/").text == "report-one"
    use_admins(settings, {Report: ReportAdmin})
    assert client.get(admin_url(Report, "export/")).text == "report-one"


def test_a_to_field_is_neither_printed_nor_confirmed_if_it_is_hidden(office, client, settings):
    accounts = guarded_admin(list_display=["id"], search_fields=["name"], ordering=["pk"])
    use_admins(settings, {Account: accounts, Voucher: admin.ModelAdmin})
    popup = {"_popup": 1, "_to_field": "name"}
    pages = [admin_url(Account), admin_url(Account, "Acme/change/")]
    assert all("Acme" in client.get(page, popup).text for page in pages)
    authz.deny(office.ann, "view", office.acme, fields=["name"])
    assert [client.get(page, popup).status_code for page in pages] == [400, 400]
    assert client.get(admin_url(Account), {**popup, "_to_field": "id"}).status_code == 200
    source = {"app_label": "zoo", "model_name": "voucher", "field_name": "account"}
    assert client.get("/admin/autocomplete/", source).json()["results"] == []
