"""No part of a guarded admin names a row that its reader may not view."""

import pytest
from django.contrib import admin
from django.contrib.contenttypes.models import ContentType
from django.db import connection
from django.test.utils import CaptureQueriesContext

from goiter_authz import authz
from goiter_authz.admin import AuthzInlineMixin
from tests.admin.doors import admin_url, allow, formset_data, guarded_admin, use_admins
from tests.archive.models import Citation, Record, Stamp
from tests.office.models import Label, Report, Team


def team_name(report):
    return report.team.name


def label_names(report):
    return ", ".join(label.name for label in report.labels.all())


def inline_of(model, **options):
    return type("Inline", (AuthzInlineMixin, admin.TabularInline), {"model": model, **options})


@pytest.fixture
def record(office):
    return Record.objects.create(project=office.web, title="minutes", secret="s3cret")


@pytest.mark.parametrize(
    ("page", "options"),
    [
        ("list", {"list_display": ["name", "team"]}),
        ("list", {"list_display": ["name", "team__name"]}),
        ("list", {"list_display": ["name", team_name]}),
        ("list", {"list_display": ["name", "own"], "own": lambda self, row: row.team.name}),
        ("list", {"list_display": ["name", "team"], "list_editable": ["team"]}),
        ("list", {"list_filter": ["team"]}),
        ("list", {"list_filter": [("team", admin.RelatedOnlyFieldListFilter)]}),
        ("list", {"list_filter": ["team__name"]}),
        ("form", {"readonly_fields": ["team"]}),
        ("form", {"readonly_fields": [team_name]}),
        ("form", {"has_change_permission": lambda self, request, obj=None: False}),
        ("form", {"raw_id_fields": ["team"]}),
        ("form", {"autocomplete_fields": ["team"]}),
        ("form", {"radio_fields": {"team": admin.VERTICAL}}),
    ],
)
def test_a_hidden_parent_is_not_named(office, client, settings, page, options):
    Report.objects.create(team=Team.objects.create(account=office.acme, name="blue-team"))
    use_admins(settings, {Report: guarded_admin(**options), Team: guarded_admin()})
    allow(office, "change")
    url = admin_url(Report) if page == "list" else admin_url(office.report, "change/")
    assert "red-team" in client.get(url).text
    authz.deny(office.ann, "view", office.team)
    text = client.get(url).text
    assert ("report-one" in text, "red-team" in text) == (True, False)


@pytest.mark.parametrize(
    ("page", "options"),
    [
        ("list", {"list_display": ["name", label_names]}),
        ("list", {"list_filter": ["labels"]}),
        ("form", {"readonly_fields": ["labels"]}),
        ("form", {"has_change_permission": lambda self, request, obj=None: False}),
        ("form", {"autocomplete_fields": ["labels"]}),
        ("form", {"filter_horizontal": ["labels"]}),
        ("form", {"inlines": [inline_of(Report.labels.through)]}),
    ],
)
def test_a_hidden_member_is_not_named(office, client, settings, page, options):
    use_admins(settings, {Report: guarded_admin(**options), Label: guarded_admin()})
    allow(office, "change")
    url = admin_url(Report) if page == "list" else admin_url(office.report, "change/")
    office.report.labels.add(office.label)
    assert "plain-tag" in client.get(url).text
    office.report.labels.add(office.hidden_label)
    text = client.get(url).text
    assert ("report-one" in text, "unseen-tag" in text) == (True, False)


def test_a_field_that_reads_past_a_to_many_relation_names_no_hidden_row(office, client, settings):
    def tags(team):
        return [label.name for report in team.reports.all() for label in report.labels.all()]

    use_admins(settings, {Team: guarded_admin(list_display=["name", tags], readonly_fields=[tags])})
    urls = admin_url(Team), admin_url(office.team, "change/")
    office.report.labels.add(office.label)
    assert ["plain-tag" in client.get(url).text for url in urls] == [True, True]
    office.report.labels.add(office.hidden_label)
    assert ["unseen-tag" in client.get(url).text for url in urls] == [False, False]


def test_the_queries_of_a_list_do_not_grow_with_its_rows(office, client, settings):
    options = {"list_display": ["name", "team", team_name], "list_filter": ["team", "labels"]}
    use_admins(settings, {Report: guarded_admin(**options)})

    def count_queries():
        with CaptureQueriesContext(connection) as queries:
            assert "red-team" in client.get(admin_url(Report)).text
        return len(queries)

    count_queries()  # fills the cache of content types
    for_one_row = count_queries()
    Report.objects.bulk_create(Report(team=office.team) for _ in range(5))
    assert count_queries() == for_one_row


def test_an_inline_column_names_no_hidden_row(office, client, settings):
    inline = inline_of(Report, fields=["name", "labels"], readonly_fields=["labels"])
    use_admins(settings, {Team: guarded_admin(inlines=[inline])})
    office.report.labels.add(office.label)
    assert "plain-tag" in client.get(admin_url(office.team, "change/")).text
    office.report.labels.add(office.hidden_label)
    text = client.get(admin_url(office.team, "change/")).text
    assert ("report-one" in text, "unseen-tag" in text) == (True, False)


def test_an_inline_of_links_keeps_the_hidden_ones(office, client, settings, record):
    use_admins(settings, {Record: guarded_admin(fields=["title"], inlines=[inline_of(Citation)])})
    allow(office, "change")
    record.labels.add(office.label, office.hidden_label)
    url = admin_url(record, "change/")
    page = client.get(url)
    assert ("cites plain-tag" in page.text, "unseen-tag" in page.text) == (True, False)
    prefix = page.context["inline_admin_formsets"][0].formset.prefix
    for link in Citation.objects.all():
        row = {"id": link.pk, "label": link.label_id, "DELETE": "on"}
        client.post(url, {"title": "minutes"} | formset_data(prefix, row, initial=1))
    assert list(record.labels.all()) == [office.hidden_label]


def test_an_inline_touches_only_its_own_rows(office, client, settings, record):
    Stamp.objects.create(code="ours", record=record)
    Stamp.objects.create(code="theirs", record=Record.objects.create(project=office.far))
    use_admins(settings, {Record: guarded_admin(fields=["title"], inlines=[inline_of(Stamp)])})
    allow(office, "change")
    for code in ("theirs", "ours"):
        rows = formset_data("stamps", {"code": code, "DELETE": "on"}, initial=1)
        client.post(admin_url(record, "change/"), {"title": "minutes"} | rows)
    assert [stamp.code for stamp in Stamp.objects.all()] == ["theirs"]


def test_the_delete_page_names_only_rows_that_may_be_viewed_in_full(office, client, settings):
    use_admins(settings, {Team: guarded_admin()})
    allow(office, "delete")
    assert "report-one" in client.get(admin_url(office.team, "delete/")).text
    authz.deny(office.ann, "view", office.report, fields=["name"])
    assert "report-one" not in client.get(admin_url(office.team, "delete/")).text


def test_the_delete_page_names_no_link_after_a_hidden_row(office, client, settings, record):
    use_admins(settings, {Record: guarded_admin()})
    allow(office, "delete")
    record.labels.add(office.label)
    assert "cites plain-tag" in client.get(admin_url(record, "delete/")).text
    record.labels.add(office.hidden_label)
    assert "unseen-tag" not in client.get(admin_url(record, "delete/")).text


def test_autocomplete_names_only_rows_that_may_be_viewed_in_full(office, client, settings):
    use_admins(settings, {Team: guarded_admin(search_fields=["name"], ordering=["name"])})
    url = "/admin/autocomplete/?app_label=office&model_name=report&field_name=team"
    assert "red-team" in client.get(url).text
    authz.deny(office.ann, "view", office.team, fields=["lead"])
    assert client.get(url).json()["results"] == []


def test_history_and_recent_actions_name_no_hidden_row(office, client, settings, example_settings):
    inline = inline_of(Report, fields=["name"])
    use_admins(settings, {Team: guarded_admin(fields=["name"], inlines=[inline])})
    office.bob.is_staff = office.bob.is_superuser = True
    office.bob.save()
    allow(office, "*")
    for user in (office.bob, office.ann):
        client.force_login(user)
        rows = formset_data("reports", {"name": "unseen-report"}, initial=0)
        client.post(admin_url(office.team, "change/"), {"name": "red-team"} | rows)
    authz.deny(office.ann, "view", Report, scope=office.acme)
    history = admin_url(office.team, "history/")
    text = client.get(history).text
    assert ("Added report" in text, "unseen-report" in text, "bob" in text) == (True, False, False)
    assert "red-team" in client.get("/admin/").text
    authz.deny(office.ann, "view", office.team)
    assert "red-team" not in client.get("/admin/").text
    client.force_login(office.bob)
    assert "unseen-report" in client.get(history).text


def test_history_gives_a_full_name_only_with_view_on_the_user(
    office, client, settings, example_settings
):
    use_admins(settings, {Team: guarded_admin(fields=["name"])})
    office.ann.last_name = "Lovelace"
    office.ann.save()
    allow(office, "*")
    client.force_login(office.ann)
    client.post(admin_url(office.team, "change/"), {"name": "blue-team"})
    history = admin_url(office.team, "history/")
    assert "<td>ann</td>" in client.get(history).text
    authz.grant(office.ann, "view", office.ann)
    assert "<td>ann (Lovelace)</td>" in client.get(history).text


@pytest.mark.parametrize("button", ["_save", "_continue", "_addanother", "_popup"])
def test_the_response_to_a_save_names_no_hidden_row(office, client, settings, button):
    def save_model(self, request, obj, form, change):
        obj.name = "made-up"
        obj.save()

    use_admins(settings, {Report: guarded_admin(fields=["team"], save_model=save_model)})
    allow(office, "add")

    def add():
        return client.post(
            admin_url(Report, "add/"), {"team": office.team.pk, button: 1}, follow=True
        )

    assert "made-up" in add().text
    authz.deny(office.ann, "view", Report, scope=office.acme)
    response = add()
    assert (response.status_code, "made-up" in response.text) == (200, False)
    assert Report.objects.filter(name="made-up").count() == 2


def test_view_on_site_needs_the_whole_row(office, client, settings, record):
    use_admins(settings, {Record: guarded_admin()})
    url = f"/admin/r/{ContentType.objects.get_for_model(Record).pk}/{record.pk}/"
    assert client.get(url).url.endswith("/records/s3cret/")
    authz.deny(office.ann, "view", record, fields=["secret"])
    assert client.get(url).status_code == 404
