"""Further forms, renamed actions and redirects in generic views."""

import pytest
from django import forms
from django.contrib.messages import get_messages
from django.contrib.messages.views import SuccessMessageMixin
from django.http import HttpResponse, HttpResponseRedirect
from django.urls import path
from django.views import generic

from goiter_authz import authz
from tests.admin.doors import allow, formset_data, generic_view, rows_of
from tests.archive.models import Record, Stamp
from tests.helpers import use_urls
from tests.office.models import Report, Team


def test_a_delete_view_may_be_given_another_action(office, client, settings):
    view = generic_view(generic.DeleteView, model=Report, authz_action="archive")
    use_urls(settings, [path("<pk>/", view)])
    assert client.post(f"/{office.report.pk}/").status_code == 403
    allow(office, "archive")
    assert client.post(f"/{office.report.pk}/").status_code == 302
    assert not Report.objects.exists()


def test_a_list_views_own_action_may_write(office, client, settings):
    def post(self, request):
        return HttpResponse(str(self.get_queryset().update(name="approved")))

    approve = generic_view(generic.ListView, model=Report, post=post, authz_action="approve")
    use_urls(
        settings,
        [path("", generic_view(generic.ListView, model=Report, post=post)), path("a/", approve)],
    )
    allow(office, "approve")
    assert client.post("/").status_code == 403
    assert client.post("/a/").text == "1"


def test_a_delete_by_get_is_judged_too(office, client, settings):
    view = generic_view(generic.DeleteView, model=Team, get=generic.DeleteView.delete)
    use_urls(settings, [path("<pk>/", view)])
    allow(office, "delete")
    authz.deny(office.ann, "delete", office.report)
    assert client.get(f"/{office.team.pk}/").status_code == 403
    authz.revoke(office.ann, "delete", office.report, effect="deny")
    assert client.get(f"/{office.team.pk}/").status_code == 302


def test_a_form_of_another_model_is_judged_as_that_model(office, client, settings):
    def get_form(self):
        form_class = forms.modelform_factory(Report, fields=["name"])
        return form_class(self.request.POST, instance=Report(team=self.object))

    use_urls(
        settings, [path("<pk>/", generic_view(generic.UpdateView, model=Team, get_form=get_form))]
    )
    allow(office, "change")
    assert client.post(f"/{office.team.pk}/", {"name": "new"}).status_code == 403
    assert Report.objects.count() == 1
    allow(office, "add")
    assert client.post(f"/{office.team.pk}/", {"name": "new"}).status_code == 302


def test_a_formset_in_the_context_is_guarded(office, client, settings):
    def get_context_data(self, **kwargs):
        formset_class = forms.inlineformset_factory(Team, Report, fields=["name"])
        return {"form": formset_class(self.request.POST or None, instance=self.object)}

    def form_valid(self, form):
        formset = self.get_context_data()["form"]
        if not formset.is_valid():
            return self.form_invalid(form)
        formset.save()
        return HttpResponseRedirect("/done/")

    methods = {"get_context_data": get_context_data, "form_valid": form_valid}
    use_urls(
        settings,
        [path("<pk>/", generic_view(generic.UpdateView, model=Team, fields=[], **methods))],
    )
    hidden = Report.objects.create(team=office.team, name="unseen")
    authz.deny(office.ann, "view", hidden)
    allow(office, "change", office.team)
    url, before = f"/{office.team.pk}/", rows_of(Report)
    page = client.get(url).text
    assert ("report-one" in page, "unseen" in page) == (True, False)
    new_row = formset_data("reports", {"name": "new"}, initial=0)
    assert client.post(url, new_row).status_code == 403
    allow(office, "*")
    client.post(url, formset_data("reports", {"id": hidden.pk, "DELETE": "on"}, initial=1))
    assert rows_of(Report) == before
    assert client.post(url, new_row).status_code == 302


def test_a_formset_touches_only_its_own_rows(office, client, settings):
    def get_form(self):
        formset_class = forms.inlineformset_factory(Record, Stamp, fields=["code"])
        return formset_class(self.request.POST, instance=self.object)

    methods = {"get_form": get_form, "get_success_url": lambda self: "/done/"}
    view = generic_view(generic.UpdateView, model=Record, **methods)
    use_urls(settings, [path("<pk>/", view)])
    record = Record.objects.create(project=office.web)
    Stamp.objects.create(code="ours", record=record)
    Stamp.objects.create(code="theirs", record=Record.objects.create(project=office.far))
    allow(office, "change")
    for code in ("theirs", "ours"):
        rows = formset_data("stamps", {"code": code, "DELETE": "on"}, initial=1)
        client.post(f"/{record.pk}/", rows)
    assert [stamp.code for stamp in Stamp.objects.all()] == ["theirs"]


@pytest.mark.parametrize("prefix", ["reports", "rows"])
def test_a_formset_that_the_mixin_never_sees_is_judged(office, client, settings, prefix):
    def form_valid(self, form):
        formset_class = forms.inlineformset_factory(Team, Report, fields=["name"])
        formset = formset_class(self.request.POST, instance=self.object, prefix=prefix)
        assert formset.is_valid()
        formset.save()
        return HttpResponseRedirect("/done/")

    view = generic_view(generic.UpdateView, model=Team, fields=[], form_valid=form_valid)
    use_urls(settings, [path("<pk>/", view)])
    allow(office, "change", office.team)
    rows = formset_data(prefix, {"id": office.report.pk, "DELETE": "on"}, initial=1)
    assert client.post(f"/{office.team.pk}/", rows).status_code == 403
    allow(office, "delete")
    assert client.post(f"/{office.team.pk}/", rows).status_code == 302
    assert not Report.objects.exists()


def test_a_redirect_carries_no_hidden_value(office, client, settings):
    def create(success_url):
        return generic_view(
            generic.CreateView,
            model=Record,
            fields=["project"],
            success_url=success_url,
            get_form_kwargs=lambda self: {
                "data": self.request.POST,
                "instance": Record(secret="s3"),
            },
        )

    urls = {"a/": None, "b/": "/{secret}/", "c/": "/thanks/"}
    use_urls(settings, [path(url, create(success_url)) for url, success_url in urls.items()])
    allow(office, "add")

    def redirects():
        return [client.post(f"/{url}", {"project": office.web.pk}).url for url in urls]

    assert redirects() == ["/records/s3/", "/s3/", "/thanks/"]
    authz.deny(office.ann, "view", Record, scope=office.acme, fields=["secret"])
    assert redirects() == ["/a/", "/b/", "/thanks/"]


def test_a_success_message_names_no_hidden_row(office, client, settings):
    options = {"fields": ["team", "labels"], "success_message": "%(team)s %(labels)s"}
    view = generic_view(SuccessMessageMixin, generic.UpdateView, model=Report, **options)
    use_urls(settings, [path("<pk>/", view)])
    office.report.labels.add(office.hidden_label)
    allow(office, "change")
    authz.deny(office.ann, "view", office.team)
    response = client.post(
        f"/{office.report.pk}/", {"team": office.team.pk, "labels": [office.label.pk]}
    )
    (message,) = map(str, get_messages(response.wsgi_request))
    assert [name in message for name in ("plain-tag", "unseen-tag", "red-team")] == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize("hidden_index", [0, 1])
def test_a_formset_may_build_its_forms_at_once(office, client, settings, hidden_index):
    class EagerFormSet(forms.BaseInlineFormSet):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            for form in self.forms:
                form.fields["name"].label = form["name"].label.upper()

    def get_form(self):
        formset_class = forms.inlineformset_factory(
            Team, Report, formset=EagerFormSet, fields=["name"], extra=1
        )
        return formset_class(self.request.POST or None, instance=self.object)

    methods = {"get_form": get_form, "get_success_url": lambda self: "/done/"}
    use_urls(settings, [path("<pk>/", generic_view(generic.UpdateView, model=Team, **methods))])
    reports = [office.report, Report.objects.create(team=office.team, name="report-two")]
    allow(office, "change")
    url = f"/{office.team.pk}/"
    assert all(report.name in client.get(url).text for report in reports)

    hidden, shown = reports[hidden_index], reports[1 - hidden_index]
    authz.deny(office.ann, "view", hidden)
    page = client.get(url).text
    assert hidden.name not in page and "NAME" in page
    assert f'name="reports-0-name" value="{shown.name}"' in page
    assert 'TOTAL_FORMS" value="2"' in page and 'INITIAL_FORMS" value="1"' in page
    for row, status in (hidden, 403), (shown, 302):
        data = formset_data("reports", {"id": row.pk, "name": "new"}, initial=1)
        assert client.post(url, data).status_code == status
    assert list(Report.objects.filter(name="new")) == [shown]
