"""The hooks that projects commonly override open no way past the guard."""

import pytest
from django import forms
from django.contrib import admin
from django.db.models import F
from django.db.models.functions import Lower

from goiter_authz import authz
from tests.admin.doors import admin_url, allow, formset_data, guarded_admin, use_admins
from tests.admin.test_hidden_rows import inline_of
from tests.office.models import Label, Report, Team


@pytest.mark.parametrize("ordering", [F("team__name").desc(), Lower("team__name"), "-team"])
def test_a_column_sorts_by_no_hidden_row(office, client, settings, monkeypatch, ordering):
    monkeypatch.setattr(Team._meta, "ordering", ["name"])
    rank = admin.display(ordering=ordering)(lambda self, row: "-")
    use_admins(settings, {Report: guarded_admin(list_display=["name", "rank"], rank=rank)})

    def sorts_by_team():
        rows = client.get(admin_url(Report), {"o": "1"}).context["cl"].queryset
        return "team" in str(rows.query.order_by)

    assert sorts_by_team()
    authz.deny(office.ann, "view", office.team)
    assert not sorts_by_team()


def test_a_link_to_the_site_carries_no_hidden_field(office, client, settings):
    link = {"view_on_site": lambda self, row: f"/reports/{row.secret}/", "fields": ["name"]}
    teams = guarded_admin(inlines=[inline_of(Report, **link)])
    use_admins(settings, {Report: guarded_admin(**link), Team: teams})
    urls = [admin_url(row, "change/") for row in (office.report, office.team)]
    assert ["s3cret" in client.get(url).text for url in urls] == [True, True]
    authz.deny(office.ann, "view", office.report, fields=["secret"])
    pages = [client.get(url).text for url in urls]
    assert [("report-one" in page, "s3cret" in page) for page in pages] == [(True, False)] * 2


def test_an_action_form_offers_and_accepts_no_hidden_row(office, client, settings):
    class TagForm(admin.helpers.ActionForm):
        label = forms.ModelChoiceField(Label.objects.all(), required=False)

    def tag(self, request, queryset):
        queryset.update(name=Label.objects.get(pk=request.POST["label"]).name)

    use_admins(settings, {Report: guarded_admin(action_form=TagForm, actions=["tag"], tag=tag)})
    allow(office, "change")
    page = client.get(admin_url(Report)).text
    assert ("plain-tag" in page, "unseen-tag" in page) == (True, False)
    for label in (office.label, office.hidden_label):
        body = {"action": "tag", "index": 0, "_selected_action": office.report.pk}
        assert client.post(admin_url(Report), body | {"label": label.pk}).status_code == 302
        assert Report.objects.get().name == "plain-tag"


class SetsChoicesInInit(forms.BaseInlineFormSet):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        for form in self.forms:
            form.fields["labels"].queryset = Label.objects.order_by("name")


class SetsChoicesInAddFields(forms.BaseInlineFormSet):
    def add_fields(self, form, index):
        super().add_fields(form, index)
        form.fields["labels"].queryset = Label.objects.order_by("name")


class ReplacesFields(forms.BaseInlineFormSet):
    def add_fields(self, form, index):
        super().add_fields(form, index)
        form.fields["labels"] = forms.ModelMultipleChoiceField(Label.objects.all(), required=False)
        form.fields["name"] = forms.CharField(required=False)


@pytest.mark.parametrize("formset", [SetsChoicesInInit, SetsChoicesInAddFields, ReplacesFields])
def test_a_formset_may_set_the_choices_of_its_forms(office, client, settings, formset):
    inline = inline_of(Report, formset=formset, fields=["name", "labels"])
    use_admins(settings, {Team: guarded_admin(fields=["name"], inlines=[inline])})
    allow(office, "change")
    authz.deny(office.ann, "view", Report.objects.create(team=office.team, name="unseen-report"))
    url = admin_url(office.team, "change/")
    page = client.get(url).text
    assert "report-one" in page and "plain-tag" in page
    assert "unseen" not in page and "(not shown)" not in page
    for label, status in (office.label, 302), (office.hidden_label, 200):
        rows = formset_data("reports", {"id": office.report.pk, "labels": label.pk}, initial=1)
        assert client.post(url, {"name": "red-team"} | rows).status_code == status
        assert list(office.report.labels.all()) == [office.label]


def test_a_field_that_a_formset_adds_needs_change(office, client, settings):
    inline = inline_of(Report, formset=ReplacesFields, fields=["name", "secret"])
    use_admins(settings, {Team: guarded_admin(fields=["name"], inlines=[inline])})
    allow(office, "change")
    for text in ("first", "second"):
        row = {"id": office.report.pk, "name": text, "secret": text}
        client.post(admin_url(office.team, "change/"), formset_data("reports", row, initial=1))
        assert list(Report.objects.values_list("name", "secret")) == [("first", text)]
        authz.deny(office.ann, "change", office.report, fields=["name"])
